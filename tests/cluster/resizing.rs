use serde_json::Value;

use crate::{Cluster, Server, assert_file, write_file};

fn report(cluster: &Cluster, arguments: &[&str]) -> Value {
    let line = [&arguments[..1], &["pool.toml", "--json"], &arguments[1..]].concat();
    serde_json::from_str(&cluster.lab.ok(&line)).unwrap()
}

#[test]
fn servers_are_added_and_removed_and_take_a_new_code_while_mounted() {
    let cluster = Cluster::new(1, 1, 2);
    let mut new: Vec<_> = (2..11).map(|it| Server::start(&cluster.lab, it)).collect();
    let addresses = new.iter().map(|it| format!("127.0.0.1:{}", it.port));
    let addresses: Vec<_> = addresses.collect();
    let add = ["add"].into_iter().chain(addresses.iter().map(|it| &**it));
    report(&cluster, &add.collect::<Vec<_>>());
    let said = cluster.lab.refused(&["add", "pool.toml", &addresses[0]]);
    assert!(said.contains("is node 2 already"), "{said}");
    report(&cluster, &["reshape", "--data", "6", "--parity", "3"]);
    (1..4).for_each(|number| write_file(&cluster.lab, number));
    assert_eq!(cluster.lab.status()["can_lose"], 3);

    // Where nodes share a drive, new segments go to those that hold least: the new ones.
    let copied = report(&cluster, &["remove", "9"]);
    assert!(copied["moved_bytes"].as_u64().unwrap() > 0, "{copied}");
    assert_eq!(copied["repairs"], serde_json::json!([]));
    new.truncate(7);
    let rebuilt = report(&cluster, &["remove", "10"]);
    assert_eq!(rebuilt["repairs"][0]["scheme"], "trace", "{rebuilt}");
    cluster.assert_whole(4);

    cluster.lab.stop_with("KILL");
    cluster.lab.delete_nodes(&[0, 2, 6]);
    cluster.lab.mount(&[]);
    (0..4).for_each(|number| assert_file(&cluster.lab, number));
    cluster.assert_whole(4);
}

#[test]
fn a_server_that_stays_away_is_rebuilt_on_a_spare_that_is_a_server() {
    let mut cluster = Cluster::new(4, 2, 6);
    std::fs::create_dir(cluster.lab.node(6)).unwrap();
    let spare = Server::start(&cluster.lab, 6);
    let address = format!("127.0.0.1:{}", spare.port);
    (cluster.lab).shell(&format!("echo \"spares = ['{address}']\" >>pool.toml"));
    cluster.lab.remount_with(&["-o", "spare_after=1s"]);
    cluster.kill(4);
    crate::eventually("the spare is in use", || {
        cluster.lab.status()["nodes"][4]["location"] == address
    });
    cluster.assert_whole(1);
    assert_eq!(cluster.lab.repairs()[0]["scheme"], "trace");
    assert_eq!(cluster.lab.status()["spares"], serde_json::json!([]));

    cluster.lab.unmount();
    cluster.lab.delete_nodes(&[0, 1]);
    cluster.lab.mount(&[]);
    assert_file(&cluster.lab, 0);
}
