//! Repairs between servers move what the plan says, and go where it says.

use mendfs::code::{Code, Strategy};

use crate::{Cluster, Server};

/// Heals `lost` with nothing mounted, and checks each link in the ledger against the plan.
/// Returns the bytes rebuilt on each node, and what each server's relay carried to it meanwhile.
fn heal_as_planned(
    cluster: &Cluster,
    code: &Code,
    lost: &[usize],
    scheme: &str,
) -> (u64, Vec<u64>) {
    let received = || cluster.relays.iter().map(|relay| relay.counts().0);
    let before: Vec<_> = received().collect();
    cluster.lab.delete_nodes(lost);
    let said = cluster
        .lab
        .ok(&["heal", "pool.toml", "--scheme", scheme, "--json"]);
    let entries: Vec<serde_json::Value> = serde_json::from_str(&said).unwrap();
    let [entry] = &entries[..] else {
        panic!("{said}")
    };
    assert_eq!(entry["scheme"], scheme);

    let strategy = if scheme == "trace" {
        Strategy::Trace
    } else {
        Strategy::Decode
    };
    let width = entry["rebuilt_bytes"].as_u64().unwrap() as usize / lost.len();
    assert!(width >= crate::FILE_BYTES / code.data(), "{said}");
    let links = entry["links"].as_array().unwrap().iter();
    let booked = links.map(|link| {
        ["round", "from", "to", "bytes"].map(|key| link[key].as_u64().unwrap() as usize)
    });
    // In a decode the replacements take turns, and each forwards the chunks of its own share.
    let turns = if scheme == "decode" { lost.len() } else { 1 };
    let share_of = |collector| match turns {
        1 => width,
        _ => booked
            .clone()
            .find(|link| link[..2] == [1, collector])
            .unwrap()[3],
    };
    let shares = Vec::from_iter(lost[..turns].iter().copied().map(share_of));
    assert_eq!(shares.iter().sum::<usize>(), width);
    assert!(
        shares.iter().all(|it| it * turns > width * 9 / 10),
        "{said}"
    );
    let mut planned = Vec::new();
    for (turn, share) in shares.into_iter().enumerate() {
        let lost = [&lost[turn..], &lost[..turn]].concat();
        let plan = code.plan(&lost, &Vec::from_iter(0..code.nodes()), strategy);
        let transfers = plan.unwrap().transfers().to_vec();
        planned.extend(
            transfers
                .iter()
                .map(|t| [t.round, t.from, t.to, t.len(share)]),
        );
    }
    planned.sort();
    assert_eq!(
        booked.filter(|link| link[3] > 0).collect::<Vec<_>>(),
        planned
    );
    (
        width as u64,
        received()
            .zip(before)
            .map(|(after, before)| after - before)
            .collect(),
    )
}

#[test]
fn a_small_pool_heals_by_its_searched_scheme_and_the_mount_sends_none_of_it() {
    let cluster = Cluster::new(6, 3, 9);
    let code = Code::new(6, 3).unwrap();
    cluster.lab.unmount();
    let (width, received) = heal_as_planned(&cluster, &code, &[4], "trace");
    assert!(cluster.lab.repairs()[0]["helper_bytes"].as_u64().unwrap() <= 4 * width);
    // Its traces came over connections that it made itself.
    assert!(received[4] < width / 8, "{received:?}");
    cluster.lab.mount(&[]);
    cluster.assert_whole(1);
}

#[test]
fn replacements_exchange_straight_with_each_other() {
    let cluster = Cluster::new(6, 4, 10);
    let code = Code::new(6, 4).unwrap();
    cluster.lab.unmount();
    for (lost, scheme) in [
        (&[1, 6][..], "trace"),
        (&[0, 4, 9], "trace"),
        (&[2, 3], "decode"),
    ] {
        let (width, received) = heal_as_planned(&cluster, &code, lost, scheme);
        assert!(
            received.iter().all(|bytes| *bytes < width / 8),
            "{lost:?}: {received:?}"
        );
    }
    cluster.lab.mount(&[]);
    cluster.assert_whole(1);
}

#[test]
fn directories_and_servers_repair_each_other() {
    let cluster = Cluster::new(6, 4, 5);
    let code = Code::new(6, 4).unwrap();
    cluster.lab.unmount();
    for (lost, scheme) in [
        (&[1, 3, 7][..], "trace"),
        (&[8], "trace"),
        (&[2, 9], "decode"),
    ] {
        heal_as_planned(&cluster, &code, lost, scheme);
    }
    cluster.lab.mount(&[]);
    cluster.assert_whole(1);
}

#[test]
fn a_node_moves_between_a_directory_and_a_server_and_the_files_can_be_extracted() {
    let mut cluster = Cluster::new(2, 2, 3);
    let spare = Server::start(&cluster.lab, 9);
    let address = format!("127.0.0.1:{}", spare.port);
    cluster.lab.ok(&["replace", "pool.toml", "3", &address]);
    cluster.kill(0);
    cluster.await_node(0, "unreachable");
    cluster.lab.ok(&["replace", "pool.toml", "0", "nearby"]);
    cluster.lab.delete_nodes(&[0, 3]);

    cluster.lab.remount();
    assert_eq!(cluster.lab.status()["nodes"][3]["location"], address);
    assert_eq!(
        cluster.lab.repairs().len(),
        1,
        "only the dead node is rebuilt"
    );
    cluster.assert_whole(1);
    cluster.lab.ok(&["check", "pool.toml"]);
    cluster.lab.ok(&["extract", "pool.toml", "out"]);
    cluster.lab.shell("cmp out/0 mnt/0");
}

#[test]
fn servers_repair_an_encrypted_pool_that_nobody_has_unlocked() {
    let cluster = Cluster::with_options(4, 4, 8, &["--key-file", "key"]);
    let lab = &cluster.lab;
    lab.unmount();
    lab.delete_nodes(&[1, 6]);
    lab.ok(&["heal", "pool.toml"]);
    assert_eq!(lab.repairs()[0]["scheme"], "trace");
    lab.delete_nodes(&[0, 2, 3, 4]);
    lab.mount(&["--key-file", "key"]);
    cluster.assert_whole(1);
}
