use std::io::{Read, Write};
use std::net::TcpStream;

use crate::common::{BINARY, Lab, PATIENCE, eventually};
use crate::{listed_pool, store_file};

fn exchange(address: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut response = String::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn metrics_agree_with_the_ledger_and_an_idle_client_holds_up_nobody() {
    let lab = Lab::with_pool(10, 4);
    lab.mount(&["-o", "metrics_listen=127.0.0.1:0"]);
    let log = lab.log();
    let address = log
        .split_once("http://")
        .unwrap()
        .1
        .split_once('/')
        .unwrap()
        .0;
    store_file(&lab);
    lab.delete_nodes(&[2, 5]);
    lab.ok(&["heal", "mnt"]);

    let _idle = TcpStream::connect(address).unwrap();
    let page = exchange(address, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let value = |series: &str| -> u64 {
        let found = page
            .lines()
            .find_map(|line| line.strip_prefix(&format!("mendfs_{series} ")));
        found
            .unwrap_or_else(|| panic!("no {series} in {page}"))
            .parse()
            .unwrap()
    };
    let mut repairs = lab.repairs();
    repairs.retain(|repair| repair["scheme"] == "trace");
    for phase in ["helper", "exchange"] {
        let counted: u64 = repairs
            .iter()
            .map(|repair| repair[format!("{phase}_bytes")].as_u64().unwrap())
            .sum();
        assert!(counted > 0);
        assert_eq!(
            value(&format!(
                "repair_moved_bytes_total{{scheme=\"trace\",phase=\"{phase}\"}}"
            )),
            counted
        );
    }
    assert_eq!(
        (
            value("state{state=\"healthy\"}"),
            value("can_lose_nodes"),
            value("heal_pending_bytes")
        ),
        (1, 4, 0)
    );
    assert_eq!(value("node_errors_total{node=\"13\",kind=\"checksum\"}"), 0);
    assert!(value("operation_duration_seconds_bucket{operation=\"write\",le=\"+Inf\"}") >= 3);

    let rules = include_str!("../../packaging/examples/alerts.yml");
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    for name in words.filter(|word| word.starts_with("mendfs_")) {
        assert!(page.contains(&format!("# TYPE {name} ")), "{name}");
    }

    assert!(exchange(address, "POST / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    assert!(exchange(address, "GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(exchange(address, "\0 nonsense\r\n\r\n").starts_with("HTTP/1.1 400"));
    lab.ok(&["init", "second", "--data", "1", "--parity", "1"]);
    let said = lab.refused(&[
        "mount",
        "second",
        "mnt2",
        "-o",
        &format!("metrics_listen={address}"),
    ]);
    assert!(said.contains("choose another metrics_listen"), "{said}");
}

#[test]
fn connections_and_requests_are_bounded() {
    let lab = Lab::with_pool(1, 1);
    lab.mount(&["-o", "metrics_listen=127.0.0.1:0"]);
    let status = lab.status();
    let address = status["page"].as_str().unwrap().split('/').nth(2).unwrap();
    let answer = |request: &str| {
        let mut stream = TcpStream::connect(address).unwrap();
        let mut start = [0; 12];
        let exchanged =
            (stream.write_all(request.as_bytes())).and_then(|()| stream.read_exact(&mut start));
        exchanged
            .ok()
            .map(|()| String::from_utf8_lossy(&start).into_owned())
    };
    let is_served = |request: &str| answer(request).is_some_and(|it| it == "HTTP/1.1 200");
    let padded = |bytes| format!("GET / HTTP/1.1\r\nPadding: {}\r\n\r\n", "x".repeat(bytes));
    assert!(is_served(&padded(4 << 10)));
    assert!(!is_served(&padded(64 << 10)));

    let idle = Vec::from_iter((0..100).map(|_| TcpStream::connect(address).unwrap()));
    assert_eq!(answer(&padded(0)), None);
    for mut stream in idle {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    eventually("there is a place again", || is_served(&padded(0)));
}

#[test]
fn on_event_hears_of_loss_and_recovery_and_no_fact_is_run_as_a_command() {
    let mut lab = listed_pool(
        r#"on_event = 'echo "$MENDFS_STATE|$MENDFS_CAN_LOSE|$MENDFS_NODES|$MENDFS_POOL" >> events'"#,
    );
    lab.pool = "$(touch ran);.toml".into();
    std::fs::rename(lab.path("pool.toml"), lab.path(&lab.pool)).unwrap();
    lab.shell("touch events");
    lab.mount(&[]);
    store_file(&lab);
    lab.shell("mv b/node b/away");
    let pool = lab.path(&lab.pool).display().to_string();
    eventually("it has heard of the recovery", || {
        lab.shell("cat events")
            .ends_with(&format!("healthy|2||{pool}\n"))
    });
    assert!(lab.shell("cat events").contains(&format!("|1|1|{pool}\n")));
    assert!(!lab.path("ran").exists());
}

#[test]
fn a_command_in_a_file_that_others_can_edit_is_not_run() {
    let lab = listed_pool("on_event = 'true'");
    lab.shell("chown 65534 pool.toml");
    assert!(
        lab.refused(&["mount", "pool.toml", "mnt"])
            .contains("another user can edit it")
    );
}

#[test]
fn only_the_owner_and_root_can_control_a_mount() {
    let lab = Lab::with_pool(1, 1);
    lab.shell(&format!(
        "chmod 755 .; chown 65533 pool; install -m 755 '{BINARY}' mendfs"
    ));
    lab.mount(&[]);
    let heal_as = |uid: &str| {
        let arguments = [
            "--reuid",
            uid,
            "--regid",
            uid,
            "--clear-groups",
            "./mendfs",
            "heal",
            "pool",
        ];
        lab.command("setpriv").args(arguments).output().unwrap()
    };
    let owner = heal_as("65533");
    let stranger = heal_as("65534");
    assert!(owner.status.success(), "{owner:?}");
    assert_eq!(stranger.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&stranger.stderr).contains("only the pool's owner and root"));
}
