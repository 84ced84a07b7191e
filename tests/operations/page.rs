//! The status page, in a real browser.

use std::time::Duration;

use bytesize::ByteSize;
use rustix::process::{Pid, Signal, kill_process};

use crate::browser::Browser;
use crate::common::{Lab, eventually, within};

fn open_page<'a>(lab: &'a Lab, browser: &Browser<'a>, options: &str) {
    lab.mount(&["-o", &format!("metrics_listen=127.0.0.1:0,{options}")]);
    browser.open(lab.status()["page"].as_str().unwrap());
    browser.await_text("#verdict", "Your data is safe");
}

fn assert_fits_the_screen(browser: &Browser) {
    let overflow = browser.evaluate("document.documentElement.scrollWidth - innerWidth");
    assert!(overflow.as_i64().unwrap() <= 0, "{overflow}");
}

#[test]
#[ignore = "scripts/test-page.sh installs a browser, and runs it"]
fn it_shows_a_loss_then_the_repair_as_it_runs_and_past_ones_and_a_silent_mount() {
    let lab = Lab::with_pool(10, 4);
    let browser = Browser::start(&lab);
    browser.pose_as(1100, "light");
    open_page(&lab, &browser, "heal_rate=12MiB");
    lab.put("secret-name", 1, 64 << 20);
    lab.ok(&["snapshot", "create", "mnt", "monday"]);
    browser.await_text("#snapshots", "monday");
    browser.await_text("#capacity", "64.");
    assert!(browser.text("#margin").starts_with('4'));

    lab.delete_nodes(&[3, 7, 12]);
    within(Duration::from_secs(2), "the page shows the loss", || {
        browser.text("#nodes li:not(.good) .row b") == "3|7|12"
    });
    assert!(browser.text("#margin").starts_with('1'));
    browser.await_text("#repair-title", "nodes 3, 7, 12 by trace repair, running");
    browser.await_text("#work", " left");
    let drawn = [".helper", ".replacement", ".help", ".exchange"];
    assert_eq!(
        drawn.map(|it| browser.count(&format!("#picture {it}"))),
        [11, 3, 33, 6]
    );
    browser.screenshot("healing");

    browser.await_text("#repair-title", "finished");
    let repair = &lab.repairs()[0];
    for figure in [
        "helper_bytes",
        "exchange_bytes",
        "decode_once_bytes",
        "cheapest_bytes",
    ] {
        let bytes = ByteSize(repair[figure].as_u64().unwrap()).to_string();
        assert!(browser.text("#figures").contains(&bytes), "{figure}");
    }
    lab.delete_nodes(&[5]);
    browser.await_text("#repair-title", "node 5 by");
    browser.click("#history [data-action='1']");
    browser.await_text("#picture .replacement text", "3|7|12");

    let light = browser.evaluate("getComputedStyle(document.body).backgroundColor");
    browser.pose_as(360, "dark");
    assert_ne!(
        browser.evaluate("getComputedStyle(document.body).backgroundColor"),
        light
    );
    assert_fits_the_screen(&browser);
    browser.screenshot("phone");
    assert!(!browser.text("body").contains("secret-name"));
    let foreign = "performance.getEntriesByType('resource').filter((it) => !it.name.startsWith(location.origin))";
    assert_eq!(browser.evaluate(foreign), serde_json::json!([]));

    // A stopped process still accepts connections, so only a time limit can tell.
    let mount = Pid::from_raw(lab.daemon_pid().unwrap() as i32).unwrap();
    kill_process(mount, Signal::STOP).unwrap();
    browser.await_text("#verdict", "The mount does not answer");
    assert!(!browser.text("#verdict").contains("safe"));
    browser.pose_as(1100, "light");
    browser.screenshot("silent");
    kill_process(mount, Signal::CONT).unwrap();
    browser.await_text("#verdict", "Your data is safe");
    lab.delete_nodes(&[0, 1, 2, 3, 4]);
    browser.await_text("#verdict", "Bring back at least 1 of nodes 0-4");
}

#[test]
#[ignore = "scripts/test-page.sh installs a browser, and runs it"]
fn sixty_nodes_stay_apart_and_markup_in_a_path_stays_text() {
    let mut lab = Lab::empty();
    lab.pool = "<img src=x onerror=alert(1)>".into();
    lab.ok(&["init", &lab.pool, "--data", "44", "--parity", "16"]);
    let browser = Browser::start(&lab);
    browser.pose_as(1100, "dark");
    open_page(&lab, &browser, "rw");
    lab.put("file", 1, 4 << 20);
    lab.shell("rm -r \\<*/node-{05,41}");
    browser.await_text("#repair-title", "nodes 5, 41 by trace repair, finished");
    assert!(browser.text("#pool").contains(&lab.pool));
    assert_eq!([browser.count("img"), browser.count("#nodes li")], [0, 60]);

    assert_eq!(browser.count("#picture text"), 60);
    let overlaps = "all('#picture text').map((it) => it.getBoundingClientRect()).flatMap((a, at, boxes) =>
        boxes.slice(at + 1).filter((b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom))";
    assert_eq!(browser.evaluate(overlaps), serde_json::json!([]));
    browser.screenshot("sixty");
    browser.pose_as(360, "light");
    assert_fits_the_screen(&browser);

    for node in 10..19 {
        lab.shell(&format!("rm -r \\<*/node-{node}"));
        lab.ok(&["heal", "mnt"]);
    }
    browser.await_text("#repair-title", "node 18 by");
    browser.click("#history [data-action=older]");
    eventually("the oldest is listed", || {
        browser.count("[data-action='1']") == 1
    });
}
