//! Two hosts reach the same nodes. Each has a bindfs of its own, which stands for its NFS or SMB client.

use std::fs::{self, File};
use std::io::{self, Write};

use serde_json::json;

use crate::common::{Lab, eventually};

/// A host whose `pool` is a view of the `server`'s.
fn host(server: &Lab, options: &str) -> Lab {
    let host = Lab::empty();
    let pool = server.path("pool");
    host.shell(&format!(
        "mkdir pool; bindfs --multithreaded {options} {} pool",
        pool.display()
    ));
    host
}

fn try_put(host: &Lab, name: &str) -> io::Result<()> {
    let mut file = File::create(host.file(name))?;
    file.write_all(name.as_bytes())?;
    file.sync_all()
}

#[test]
fn a_second_host_is_refused_where_locks_reach_the_server() {
    let server = Lab::with_pool(2, 2);
    let [first, second] = [(); 2].map(|()| host(&server, "--enable-lock-forwarding"));
    first.mount(&[]);
    std::thread::scope(|scope| {
        for other in [&second, &server] {
            let mut mount = other.command(crate::common::BINARY);
            scope.spawn(move || {
                let said = mount.args(["mount", "pool", "mnt"]).output().unwrap();
                let said = String::from_utf8_lossy(&said.stderr).into_owned();
                assert!(said.contains("in use"), "{said}");
            });
        }
    });
    try_put(&first, "file").unwrap();
    first.unmount();
    second.mount(&[]);
    assert_eq!(fs::read(second.file("file")).unwrap(), b"file");
}

#[test]
fn without_locks_the_later_mount_wins_and_the_earlier_acknowledges_nothing_more() {
    let server = Lab::with_pool(2, 2);
    let [first, second] = [(); 2].map(|()| host(&server, ""));
    first.mount(&[]);
    try_put(&first, "early").unwrap();
    // A stopped mount cannot notice the takeover before it is asked to write.
    let pid = first.daemon_pid().unwrap();
    first.shell(&format!("kill -STOP {pid}"));
    second.mount(&[]);
    try_put(&second, "later").unwrap();
    first.shell(&format!("kill -CONT {pid}"));

    assert!(try_put(&first, "too late").is_err());
    eventually("the first mount says what to do", || {
        first.status()["advice"] == json!([{ "action": "unmount" }])
    });
    first.stop_with("TERM");
    try_put(&second, "last").unwrap();
    second.unmount();

    server.mount(&[]);
    for name in ["early", "later", "last"] {
        assert_eq!(fs::read(server.file(name)).unwrap(), name.as_bytes());
    }
    assert!(!server.file("too late").exists());
    server.await_state("healthy");
}

#[test]
fn what_a_host_has_cached_of_the_nodes_misleads_it_about_nothing() {
    for ending in ["KILL", "TERM"] {
        let server = Lab::with_pool(2, 2);
        let host = host(&server, "-o entry_timeout=600,attr_timeout=600");
        server.mount(&["-o", "segment_size=1MiB"]);
        server.put("early", 1, 300_000);
        host.shell("ls -lR pool");
        // The shard that was growing is sealed, and the records are replaced.
        server.put("late", 2, 3 << 20);
        server.stop_with(ending);

        host.mount(&[]);
        host.await_state("healthy");
        host.unmount();
        server.mount(&[]);
        server.check("early", 1, 300_000);
        server.check("late", 2, 3 << 20);
    }
}
