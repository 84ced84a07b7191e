//! Who may use a pool's servers.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use crate::common::{Lab, eventually};
use crate::relay::Relay;
use crate::{Cluster, Server, assert_file, use_pool_file, write_file};

#[test]
fn a_second_mount_is_refused_and_after_a_takeover_the_first_commits_nothing() {
    let mut cluster = Cluster::new(2, 2, 4);
    // Another host, with its own way to the servers.
    let mut second = Lab::empty();
    let relays: Vec<_> = (0..4)
        .map(|node| Relay::to(cluster.server(node).port))
        .collect();
    use_pool_file(
        &mut second,
        (2, 2),
        &relays,
        &cluster.lab.path("keys/mount.pem"),
    );
    assert!(
        second
            .refused(&["mount", "pool.toml", "mnt"])
            .contains("--takeover")
    );
    write_file(&cluster.lab, 1);
    assert_eq!(second.status()["state"], "healthy");

    // The first mount hears nothing of the takeover, and no server remembers it but by its records.
    let mut late = File::create(cluster.lab.file("late")).unwrap();
    late.sync_all().unwrap();
    cluster.relays.iter().for_each(|relay| relay.cut_after(0));
    second.mount(&["--takeover"]);
    write_file(&second, 2);
    second.unmount();
    for (node, relay) in relays.iter().enumerate() {
        cluster.restart(node);
        relay.redirect(cluster.server(node).port);
    }
    cluster.relays.iter().for_each(Relay::mend);
    assert!(
        late.write_all(b"too late")
            .and_then(|()| late.sync_all())
            .is_err()
    );
    eventually("the first mount knows", || {
        cluster.lab.log().contains("taken over the pool")
    });
    let advice = &cluster.lab.status()["advice"];
    assert_eq!(*advice, serde_json::json!([{ "action": "unmount" }]));

    second.mount(&[]);
    (0..3).for_each(|number| assert_file(&second, number));
    assert_eq!(fs::read(second.file("late")).unwrap(), b"");
}

#[test]
fn each_mistake_in_setting_up_gets_a_sentence_with_its_fix() {
    let lab = Lab::empty();
    lab.ok(&["credentials", "keys"]);
    lab.ok(&["credentials", "other"]);
    assert_eq!(
        fs::metadata(lab.path("keys/mount.pem"))
            .unwrap()
            .permissions()
            .mode()
            & 0o077,
        0
    );
    assert!(
        lab.refused(&["credentials", "keys"])
            .contains("choose another directory")
    );

    let servers = [0, 1].map(|node| Server::start(&lab, node));
    let [first, second] = [0, 1].map(|node| format!("127.0.0.1:{}", servers[node].port));
    let serve = |listen: &str, credentials| {
        lab.refused(&[
            "serve",
            "dir",
            "--listen",
            listen,
            "--credentials",
            credentials,
        ])
    };
    assert!(serve(&first, "keys/server.pem").contains("a free port"));
    assert!(serve("0", "keys/mount.pem").contains("use its server.pem"));
    assert!(serve("0", "server-0.log").contains("does not hold credentials"));

    let alias = Relay::to(servers[0].port);
    let nowhere = Relay::to(0);
    let mount = "credentials = \"keys/mount.pem\"";
    for (credentials, other_node, expected) in [
        ("", second.clone(), "mendfs credentials"),
        (
            "credentials = \"keys/server.pem\"",
            second.clone(),
            "use its mount.pem",
        ),
        (
            "credentials = \"other/mount.pem\"",
            second.clone(),
            "another pool's credentials",
        ),
        (mount, "127.0.0.1".into(), "write HOST:PORT"),
        (mount, first.clone(), &first[..]),
        (mount, alias.address.to_string(), "the same server"),
        (mount, nowhere.address.to_string(), "mendfs serve"),
    ] {
        let text =
            format!("data = 1\nparity = 1\n{credentials}\nnodes = [{first:?}, {other_node:?}]");
        fs::write(lab.path("pool.toml"), text).unwrap();
        let said = lab.refused(&["init", "pool.toml"]);
        assert!(said.contains(expected), "{said}");
        assert!(!lab.node(0).exists() && !lab.node(1).exists());
    }
}
