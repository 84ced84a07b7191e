//! How much unequal drives hold, and how well that is foretold.

use crate::*;

/// The largest S with Σ min(size, S) ≥ columns × S.
fn bound(sizes: &[u64], columns: u64) -> u64 {
    let fits = |s: &u64| sizes.iter().map(|size| size.min(s)).sum::<u64>() >= columns * s;
    (0..=sizes.iter().sum()).rfind(fits).unwrap()
}

#[test]
fn unequal_drives_fill_to_the_bound_and_df_foretells_it() {
    for (code, sizes) in [
        ((2, 1), &[64, 64, 96, 128, 400][..]),
        ((4, 2), &[32, 32, 48, 64, 64, 80, 96, 128]),
    ] {
        let lab = on_drives(code, sizes, "");
        lab.mount(&[]);
        let foretold = available(&lab);
        let files = fill(&lab, 0);
        let columns = (code.0 + code.1) as u64;
        let filled = used(&lab).iter().sum::<u64>() / columns;
        let most = bound(sizes, columns) * MIB;
        assert!(filled >= most * 95 / 100, "{filled} of {most}");
        let stored = files * FILE_BYTES as u64;
        assert!(
            stored.abs_diff(foretold) <= stored / 20,
            "{stored}, not {foretold}"
        );
        assert_eq!(lab.status()["moved_bytes"], 0);
        assert_eq!(lab.status()["can_lose"], code.1);
        check_after_losing(&lab, &[4, 0][..code.1], files);
    }
}

#[test]
fn plan_says_what_drives_would_hold_under_each_code() {
    let lab = Lab::empty();
    let said = lab.ok(&["plan", "3x4TB", "8TB", "20TB", "--json"]);
    let said: Value = serde_json::from_str(&said).unwrap();
    let codes = said["codes"].as_array().unwrap();
    assert_eq!(codes.len(), 10);
    for code in codes {
        let data = number(&code["data"]);
        let columns = data + number(&code["parity"]);
        let most = bound(&[4000, 4000, 4000, 8000, 20_000], columns) * data * 1_000_000_000;
        let usable = number(&code["usable_bytes"]);
        assert!((most * 98 / 100..most).contains(&usable), "{code}");
    }
    assert!(lab.ok(&["plan", "3x4TB", "8TB"]).contains("4 drives"));
    assert!(lab.refused(&["plan", "8TB"]).contains("from 2 to"));
    for nonsense in ["8", "0x8TB", "eight", "9999x1TB"] {
        assert!(!lab.run(&["plan", "8TB", nonsense]).status.success());
    }
}

#[test]
fn a_pool_of_250_nodes_uses_them_all_and_heals() {
    let lab = in_directory((10, 4), 250);
    put_files(&lab, 0..24);
    assert!(used(&lab).iter().all(|bytes| *bytes > 0));
    assert_eq!(lab.status()["can_lose"], 4);
    lab.stop_with("KILL");
    lab.delete_nodes(&[0, 1, 137, 249]);
    lab.mount(&[]);
    check_files(&lab, 0..24);
    lab.await_state("healthy");
    assert_eq!(lab.json("scrub")["bad_chunks"], 0);
}

#[test]
fn segments_are_spread_over_filesystems() {
    let mut lab = Lab::empty();
    let mut nodes = Vec::new();
    for drive in 0..3 {
        let place = plug_in(&lab, drive, 128);
        nodes.extend((0..3).map(|node| format!("{place}/{node}")));
    }
    let text = format!("data = 4\nparity = 2\nsegment_size = '1MiB'\nnodes = {nodes:?}");
    fs::write(lab.path("pool.toml"), text).unwrap();
    lab.pool = "pool.toml".into();
    lab.shell("mkdir d{0,1,2}/node");
    lab.mount(&["--init"]);
    put_files(&lab, 0..20);
    let status = lab.status();
    let margins = ["can_lose", "can_lose_filesystems", "can_lose_hosts"];
    assert_eq!(margins.map(|key| number(&status[key])), [2, 1, 0]);
    let said = lab.ok(&["status", "pool.toml"]);
    assert!(said.contains("1 filesystem can be lost"), "{said}");
    check_after_losing(&lab, &[1], 20);
}
