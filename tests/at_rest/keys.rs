//! Passphrases, key files and key commands.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;

use crate::common::{BINARY, Lab, PASSPHRASE, fingerprint};
use crate::{KEY, encrypted_pool};

/// Runs a command at a terminal, and types a line at each prompt. Returns whether it succeeded, and
/// what the terminal showed.
fn type_into(lab: &Lab, arguments: &str, lines: &[&str]) -> (bool, String) {
    let mut script = lab.command("script");
    script.args(["-qec", &format!("{BINARY} {arguments}"), "/dev/null"]);
    script.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = script.spawn().unwrap();
    let mut keyboard = child.stdin.take().unwrap();
    let mut screen = child.stdout.take().unwrap();
    let mut shown = Vec::new();
    for line in lines {
        let before = shown.len();
        while !shown[before..].ends_with(b": ") {
            let mut byte = [0];
            screen.read_exact(&mut byte).unwrap();
            shown.extend(byte);
        }
        keyboard.write_all(line.as_bytes()).unwrap();
    }
    screen.read_to_end(&mut shown).unwrap();
    (
        child.wait().unwrap().success(),
        String::from_utf8(shown).unwrap(),
    )
}

fn key_ids(lab: &Lab) -> Vec<u64> {
    let listed = lab.ok(&["key", "list", "pool", "--json"]);
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let keys = listed["keys"].as_array().unwrap().iter();
    keys.map(|key| key["id"].as_u64().unwrap()).collect()
}

#[test]
fn a_typed_passphrase_is_asked_twice_is_not_shown_and_works_from_a_file() {
    let lab = Lab::empty();
    let init = "init pool --data 2 --parity 1 --encrypt";
    for (lines, why) in [
        (&["one\n", "other\n"][..], "differ"),
        (&["\n"], "is empty"),
        (&["half\x03"], "no passphrase"),
    ] {
        let (succeeded, shown) = type_into(&lab, init, lines);
        assert!(!succeeded && shown.contains(why), "{shown}");
        assert!(!lab.path("pool").exists());
    }
    let line = &format!("{PASSPHRASE}\n");
    let (succeeded, shown) = type_into(&lab, init, &[line, line]);
    assert!(succeeded && !shown.contains(PASSPHRASE), "{shown}");

    let (succeeded, shown) = type_into(&lab, "mount pool mnt --daemon --log log", &[line]);
    assert!(succeeded, "{shown}");
    lab.ok(&["unmount", "mnt"]);
    for ending in ["", "\n", "\r\n"] {
        fs::write(lab.path("key"), format!("{PASSPHRASE}{ending}")).unwrap();
        lab.ok(&["check", "pool", "--key-file", "key"]);
    }
    lab.shell(&format!(
        "cat key | {BINARY} mount pool mnt --daemon --log log --key-file /dev/stdin; {BINARY} unmount mnt"
    ));
}

#[test]
fn a_wrong_or_missing_key_gets_one_line_and_nothing_is_written() {
    let lab = encrypted_pool();
    lab.delete_nodes(&[1]);
    lab.shell("echo hunter2 >wrong; echo >empty");
    let before = fingerprint(&lab.path("pool"));
    for (arguments, why) in [
        (&[][..], "no terminal"),
        (&["--daemon"], "no terminal"),
        (&["--key-file", "wrong"], "is not a key of"),
        (&["--key-file", "empty"], "is empty"),
        (&["--key-file", "absent"], "No such file"),
        (&["--key-file", "/dev/zero"], "longer than"),
        (&["-o", "key_file=pool"], "Is a directory"),
        (&["-o", "key_command=echo hunter2"], "is not a key of"),
        (&["-o", "key_command=hunter2"], "key_command failed"),
        (
            &["-o", "key_command=cat ../key; false"],
            "key_command failed",
        ),
        (&["-o", "key_command=echo a,hunter2"], "has a comma"),
        (&["-o", "key_command=yes"], "longer than"),
    ] {
        let said = lab.refused(&[&["mount", "pool", "mnt"], arguments].concat());
        assert!(said.contains(why) && !said.contains("hunter2"), "{said}");
    }
    for command in [
        &["check", "pool"][..],
        &["extract", "pool", "out"],
        &["snapshot", "create", "pool"],
        &["snapshot", "list", "pool"],
        &["reshape", "pool", "--data", "2"],
        &["key", "add", "pool", "--new-key-file", "wrong"],
    ] {
        assert!(lab.refused(command).contains("is encrypted"));
    }
    assert_eq!(fingerprint(&lab.path("pool")), before);
    assert!(!lab.path("mnt").exists());
}

#[test]
fn a_key_for_a_plain_pool_is_refused() {
    let lab = Lab::with_pool(2, 1);
    fs::write(lab.path("key"), PASSPHRASE).unwrap();
    let said = lab.refused(&["mount", "pool", "mnt", "--key-file", "key"]);
    assert!(said.contains("not encrypted"), "{said}");
    assert!(
        lab.refused(&["key", "list", "pool"])
            .contains("not encrypted")
    );
}

#[test]
fn keys_come_and_go_mounted_or_not_and_the_last_stays() {
    let lab = encrypted_pool();
    lab.shell("head -c 64 /dev/urandom >second; echo three >third");
    let key =
        |arguments: &'static str| Vec::from_iter(["key"].into_iter().chain(arguments.split(' ')));
    assert!(
        lab.refused(&key("remove pool --key-file key"))
            .contains("last key")
    );
    lab.mount(&KEY);
    lab.put("file", 1, 1 << 20);
    lab.ok(&key("add mnt --key-file key --new-key-file second"));
    lab.stop_with("KILL");
    lab.ok(&["heal", "pool"]);

    let shards = || Vec::from_iter(lab.shards(0).iter().map(|it| fs::read(it).unwrap()));
    let before = shards();
    lab.ok(&key("add pool --key-file second --new-key-file third"));
    let said = lab.refused(&key("add pool --key-file key --new-key-file third"));
    assert!(said.contains("key 2 already"), "{said}");
    lab.ok(&key("remove pool --key-file key"));
    lab.refused(&key("remove pool 7 --key-file third"));
    lab.ok(&key("remove pool 2 --key-file second"));
    assert_eq!(key_ids(&lab), [1]);
    assert!(shards() == before);

    // The keys are healed onto new nodes like everything else.
    for lost in [[0, 1], [2, 3], [4, 5]] {
        lab.delete_nodes(&lost);
        lab.ok(&["heal", "pool"]);
    }
    for gone in ["key", "third"] {
        lab.refused(&["check", "pool", "--key-file", gone]);
    }
    lab.mount(&["--key-file", "second"]);
    lab.check("file", 1, 1 << 20);
}

#[test]
fn fstab_unlocks_by_file_or_command_and_no_secret_leaks() {
    let lab = Lab::for_both(2, 1);
    lab.ok(&["init", "pool.toml", "--encrypt"]);
    lab.shell(&format!(
        "ln -s {BINARY} mount.mendfs
         ./mount.mendfs pool.toml mnt; touch mnt/file; {BINARY} unmount mnt
         ./mount.mendfs pool mnt -o key_file=$PWD/key; test -e mnt/file
         ./mount.mendfs pool mnt -o remount,ro,key_file=$PWD/key; {BINARY} unmount mnt
         sed -i \"s/key_file.*/key_command = 'cat key'/\" pool.toml
         echo \"on_event = 'env >env.new; mv env.new env'\" >>pool.toml
         chmod o+w pool.toml"
    ));
    assert!(
        lab.refused(&["check", "pool.toml"])
            .contains("another user can edit")
    );
    lab.shell("chmod o-w pool.toml");
    lab.mount(&[]);
    lab.delete_nodes(&[0]);
    crate::common::eventually("on_event has run", || lab.path("env").exists());
    let pid = lab.daemon_pid().unwrap();
    let visible = lab.shell(&format!(
        "cat env log /proc/{pid}/{{cmdline,environ,mountinfo}}"
    ));
    assert!(visible.contains("MENDFS_EVENT") && !visible.contains(PASSPHRASE));
}

#[test]
fn short_of_memory_no_key_is_called_wrong() {
    let lab = encrypted_pool();
    lab.shell("echo two >second");
    // Argon2's 64 MiB alone would use up this limit on the process's data.
    let limited = format!("ulimit -d 65536; exec {BINARY} \"$@\" --key-file key");
    for command in ["check pool", "key add pool --new-key-file second"] {
        let mut shell = lab.command("bash");
        shell.args(["-c", &limited, "-"]).args(command.split(' '));
        let output = shell.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{said}");
        assert!(said.contains("64 MiB of memory"), "{said}");
    }
}

/// Runs a command that must succeed, and returns what it wrote to standard error.
fn warnings(lab: &Lab, command: &str) -> String {
    let output = lab.run(&Vec::from_iter(command.split(' ')));
    assert!(output.status.success(), "{command}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_command_that_leaves_the_key_file_unable_to_open_the_pool_warns() {
    let lab = Lab::for_both(1, 1);
    lab.shell("echo two >second; echo three >third");
    let assert_warns = |command| {
        let said = warnings(&lab, command);
        let warning = "pool.toml does not open the pool now";
        assert!(
            said.contains("key_file") && said.contains(warning),
            "{said}"
        );
    };
    let add = |file| {
        let command = format!("key add pool.toml --key-file second --new-key-file {file}");
        assert_eq!(warnings(&lab, &command), "");
    };
    assert_warns("init pool.toml --key-file second");
    add("key");
    add("third");
    assert_eq!(warnings(&lab, "key remove pool.toml --key-file third"), "");
    for removal in [
        "key remove pool.toml 1",
        "key remove pool.toml 1 --key-file second --json",
        "key remove pool.toml --key-file key",
    ] {
        assert_warns(removal);
        add("key");
    }
    assert_eq!(warnings(&lab, "key remove pool.toml 0"), "");
}

#[test]
fn removing_the_key_of_key_command_warns_and_an_overridden_command_is_not_run() {
    let lab = Lab::for_both(1, 1);
    lab.shell(
        "sed -i \"s/key_file.*/key_command = 'touch ran; cat key'/\" pool.toml
         echo two >second; echo three >third",
    );
    assert_eq!(warnings(&lab, "init pool.toml"), "");
    for file in ["second", "third"] {
        lab.ok(&["key", "add", "pool.toml", "--new-key-file", file]);
    }
    fs::remove_file(lab.path("ran")).unwrap();
    let said = warnings(&lab, "key remove pool.toml --key-file third");
    assert!(said.contains("key_command") && said.contains("was not tried"));
    assert!(!lab.path("ran").exists());
    let said = warnings(&lab, "key remove pool.toml 0");
    assert!(said.contains("key_command") && said.contains("does not open"));
    assert!(!said.contains("touch ran"), "{said}");
}
