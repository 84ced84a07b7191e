use std::fs;

use serde_json::Value;

use crate::common::{Lab, noise, write_synced};
use crate::store_file;

const DESCRIBE: &str = r"find . ! -type d -printf '%p %y %m %U:%G %T@ %n %s %l\n' -o -printf '%p %m %U:%G %T@\n' | sort
    find . -type f | sort | xargs sha256sum";

#[test]
fn extract_keeps_everything_from_just_enough_nodes_and_writes_nothing_to_them() {
    let lab = Lab::with_pool(4, 2);
    lab.mount(&[]);
    store_file(&lab);
    lab.shell(
        "mkdir outside; cd mnt; mkdir -p d/e; echo text > d/e/f; ln d/e/f hard; ln -s ../outside link; mkfifo fifo
         truncate -s 8M sparse; echo middle | dd of=sparse bs=1M seek=4 conv=notrunc status=none
         chown 12:34 file; chmod 4750 file; touch -h -d '2001-02-03 04:05:06.789' link d/e; chmod 500 d",
    );
    rustix::fs::setxattr(
        lab.file("hard"),
        "user.colour",
        b"blue",
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
    let expected = lab.shell(&format!("cd mnt; {DESCRIBE}"));
    assert!(lab.ok(&["check", "mnt"]).contains("consistent: 8 inodes"));
    assert!(
        lab.refused(&["extract", "pool", "mnt/copy"])
            .contains("on the pool itself")
    );
    lab.unmount();
    lab.delete_nodes(&[0, 3]);
    let pool = || lab.shell(&format!("cd pool; {DESCRIBE}"));
    let before = pool();

    lab.ok(&["extract", "pool", "out"]);
    assert_eq!(lab.shell(&format!("cd out; {DESCRIBE}")), expected);
    assert_eq!(
        lab.shell("test $(stat -c %b out/sparse) -lt 1000; ls outside"),
        ""
    );
    let mut colour = [0; 4];
    rustix::fs::getxattr(lab.path("out/d/e/f"), "user.colour", &mut colour).unwrap();
    assert_eq!(&colour, b"blue");

    lab.ok(&["extract", "pool", "some", "/d/e", "d/e/f", "link"]);
    assert_eq!(
        lab.shell("cd some; find . | sort | xargs"),
        ". ./d ./d/e ./d/e/f ./link\n"
    );
    assert!(
        lab.refused(&["extract", "pool", "out"])
            .contains("not empty")
    );
    assert!(
        lab.refused(&["extract", "pool", "new", "link/../file"])
            .contains("the pool has no")
    );
    assert!(
        lab.refused(&["extract", "pool", "pool/node-01/out"])
            .contains("inside node")
    );
    lab.ok(&["check", "pool"]);
    assert_eq!(pool(), before);

    lab.delete_nodes(&[1]);
    assert!(
        lab.refused(&["extract", "pool", "new"])
            .contains("bring back 1 of")
    );
}

#[test]
fn a_file_with_unreadable_bytes_is_listed_and_never_given_its_own_name() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    store_file(&lab);
    write_synced(lab.file("whole"), &noise(2, 1000));
    lab.unmount();
    for node in 0..3 {
        let shard = lab.shards(node).pop().unwrap();
        let mut bytes = fs::read(&shard).unwrap();
        bytes[700_000] ^= 1;
        fs::write(shard, bytes).unwrap();
    }

    let output = lab.run(&["extract", "pool", "out", "--json"]);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), &report["lost"][0]["path"]),
        (Some(4), &"/file".into())
    );
    assert_eq!(
        lab.shell("ls -A out | xargs"),
        "file.mendfs-partial whole\n"
    );
    assert_eq!(fs::read(lab.path("out/whole")).unwrap(), noise(2, 1000));
    let partial = fs::read(lab.path("out/file.mendfs-partial")).unwrap();
    let original = noise(1, crate::FILE_BYTES);
    let wrong: Vec<_> = partial
        .iter()
        .zip(&original)
        .filter(|(got, wanted)| got != wanted)
        .collect();
    assert!((1..256 << 10).contains(&wrong.len()) && wrong.iter().all(|(got, _)| **got == 0));
}

#[test]
fn extract_goes_back_to_an_older_state_only_when_told_to() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    write_synced(lab.file("old"), b"old");
    lab.remount();
    write_synced(lab.file("new"), b"new");
    lab.stop_with("KILL");
    fs::remove_file(lab.shards(0).pop().unwrap()).unwrap();
    lab.delete_nodes(&[1]);
    lab.shell("rm pool/node-00/mendfs.anchor");
    assert!(
        lab.refused(&["extract", "pool", "out"])
            .contains("add --rollback")
    );
    lab.ok(&["extract", "pool", "out", "--rollback"]);
    assert_eq!(lab.shell("ls out"), "old\n");
}
