use serde_json::Value;

use crate::common::{BINARY, Lab};
use crate::{listed_pool, script, status_text, store_file};

#[test]
fn status_says_how_safe_the_data_is_and_what_to_do() {
    let lab = listed_pool("");
    for (damage, exit, phrases) in [
        (
            "true",
            0,
            [
                "Your data is safe, and any 2 nodes can be lost",
                "Nodes 1-3 share one device. If it fails, all data is lost",
            ],
        ),
        (
            "rm -r b",
            3,
            ["1 more node can be lost", "Run `mendfs heal"],
        ),
        (
            "rm -r c d",
            4,
            [
                "Your data cannot be read",
                "Bring back at least 1 of nodes 1-3",
            ],
        ),
    ] {
        lab.shell(damage);
        let text = status_text(&lab);
        assert!(phrases.iter().all(|phrase| text.contains(phrase)), "{text}");
        assert_eq!(lab.run(&["status", "pool.toml"]).status.code(), Some(exit));
    }
    assert!(
        lab.ok(&["init", "trial"])
            .contains("Nodes 0-13 share one device")
    );
}

#[test]
fn colour_appears_only_on_a_terminal_that_wants_it() {
    let lab = Lab::with_pool(1, 1);
    let on_terminal = |setting: &str| {
        lab.shell(&format!("env -i TERM=xterm {setting} \"$(command -v script)\" -qec \"'{BINARY}' status pool\" /dev/null"))
    };
    assert!(on_terminal("").contains("\x1b[32mhealthy"));
    assert!(!on_terminal("NO_COLOR=1").contains('\x1b'));
    assert!(!lab.ok(&["status", "pool"]).contains('\x1b'));
}

#[test]
fn watching_shows_changes_and_ends_quietly_when_the_pipe_closes() {
    let lab = Lab::with_pool(2, 2);
    let said = script(
        &lab,
        "mendfs status pool --watch --json 2> errors | { read -r first; echo \"$first\"; rm -r pool/node-00; grep -m1 degraded; }
         mendfs completions bash 2>> errors | true; cat errors",
    );
    let can_lose = |line| serde_json::from_str::<Value>(line).unwrap()["can_lose"].clone();
    assert_eq!(said.lines().map(can_lose).collect::<Vec<_>>(), [2, 1]);
}

#[test]
fn a_plan_predicts_every_link_of_the_real_repair() {
    let lab = Lab::mounted();
    store_file(&lab);
    lab.unmount();
    lab.delete_nodes(&[1, 2, 5]);
    let repair = &lab.json("heal")[0];
    let plan: Value =
        serde_json::from_str(&lab.ok(&["plan", "--lost", "1,2,5", "--json"])).unwrap();
    let links = |of: &Value, key: &str, unit: f64| {
        let link = |link: &Value| {
            format!(
                "{} {} {} {}",
                link["round"],
                link["from"],
                link["to"],
                link[key].as_f64().unwrap() / unit
            )
        };
        let mut links: Vec<_> = of["links"].as_array().unwrap().iter().map(link).collect();
        links.sort();
        links
    };
    assert_eq!(
        links(&plan, "shards", 1.0),
        links(
            repair,
            "bytes",
            repair["rebuilt_bytes"].as_f64().unwrap() / 3.0
        )
    );

    let planned = lab.ok(&["plan", "--data", "10", "--parity", "4", "--lost", "1,2,5"]);
    assert!(planned.contains("an overhead of 40%"));
    for drawing in [planned, lab.ok(&["repairs", "pool"])] {
        for part in [
            "0, 3, 4, 6-13 ─",
            "Phase 2, round 1",
            "▶ 5\n",
            " 6.50\n",
            " 10.00\n",
            " 4.00\n",
        ] {
            assert!(drawing.contains(part), "no {part:?} in {drawing}");
        }
    }
    assert!(
        lab.refused(&["plan", "--lost", "0,1,2,3,4"])
            .contains("cannot survive")
    );
    assert!(
        lab.refused(&["plan", "--lost", "14"])
            .contains("no node 14")
    );
}
