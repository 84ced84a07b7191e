use std::fs;
use std::time::Duration;

use crate::*;

fn scheduled(lab: &Lab) -> Vec<String> {
    let all = list(lab).into_iter().zip(names(lab));
    let scheduled = all.filter(|(it, _)| it["origin"] == "schedule");
    scheduled.map(|(_, name)| name).collect()
}

#[test]
fn a_schedule_takes_and_prunes_but_spares_those_made_by_hand_and_rests_when_idle() {
    let lab = mounted("snapshots=2 every 1s");
    snapshot(&lab, "create", &[]);
    let by_hand = list(&lab).into_iter().find(|it| it["origin"] == "command");
    for turn in 0..4 {
        fs::write(lab.file("turn"), turn.to_string()).unwrap();
        eventually("a snapshot has the change", || {
            let read =
                |name: &String| fs::read_to_string(lab.file(format!(".snapshots/{name}/turn")));
            names(&lab).last().map(read).and_then(Result::ok) == Some(turn.to_string())
        });
    }
    eventually("the old ones are pruned", || list(&lab).len() == 3);
    assert_eq!(list(&lab)[0]["name"], by_hand.unwrap()["name"]);

    let settled = scheduled(&lab);
    fs::read(lab.file("turn")).unwrap();
    lab.unmount();
    lab.mount(&["-o", "snapshots=2 every 1s"]);
    std::thread::sleep(Duration::from_millis(2500));
    assert_eq!(scheduled(&lab), settled);
}

#[test]
fn a_schedule_that_makes_no_sense_is_refused() {
    let lab = Lab::with_pool(2, 1);
    let said = lab.refused(&["mount", "pool", "mnt", "-o", "snapshots=hourly"]);
    assert!(said.contains("such as \"24 hourly, 7 daily\""), "{said}");
}
