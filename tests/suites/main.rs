//! Other people's test suites and programs, on a real mount. `scripts/test.sh` installs them.

#[path = "../common/mod.rs"]
mod common;

use std::fs;

use common::{Lab, meanwhile, read_fresh};

const FSX: &str = concat!(
    "fsx -f '",
    env!("CARGO_MANIFEST_DIR"),
    "/tests/suites/fsx.toml' -P ."
);

#[test]
fn pjdfstest_finds_no_fault() {
    run_pjdfstest(&Lab::with_pool(10, 4));
}

#[test]
fn pjdfstest_finds_no_fault_with_encryption_and_compression() {
    run_pjdfstest(&Lab::with_both());
}

fn run_pjdfstest(lab: &Lab) {
    lab.mount(&["-o", "allow_other,dev,suid"]);
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suites/pjdfstest.toml");
    let said = lab.shell(&format!(
        "chmod 755 .; mkdir other; pjdfstest -c '{config}' -p $PWD/mnt -s $PWD/other"
    ));
    let summary = said.lines().rfind(|line| line.contains(" passed")).unwrap();
    let count = |what: &str| -> u32 {
        let before = summary.split(what).next().unwrap();
        before.split_whitespace().last().unwrap().parse().unwrap()
    };
    println!("{summary}");
    assert!(count("failed") == 0 && count("passed") >= 384, "{said}");
}

#[test]
fn fsx_finds_no_fault_while_snapshots_come_and_go() {
    run_fsx_under_snapshots(&Lab::with_pool(10, 4));
}

#[test]
fn fsx_finds_no_fault_with_encryption_and_compression() {
    run_fsx_under_snapshots(&Lab::with_both());
}

fn run_fsx_under_snapshots(lab: &Lab) {
    lab.mount(&["-o", "snapshots=2 every 1s"]);
    lab.shell(&format!("{FSX} -N 3000 -S 1 mnt/file"));
    common::eventually("one has been taken", || lab.file(".snapshots").exists());
    let cached = fs::read(lab.file("file")).unwrap();
    lab.remount();
    assert!(fs::read(lab.file("file")).unwrap() == cached);
    lab.unmount();
    lab.ok(&["check", &lab.pool]);
}

#[test]
fn fsx_finds_no_fault_while_nodes_are_deleted() {
    let lab = Lab::mounted();
    let mut fsx = lab.command("bash");
    fsx.args(["-c", &format!("{FSX} -N 1000 -S $SEED mnt/file")]);
    let run_fsx = |seed: u64| {
        let output = fsx.env("SEED", (seed + 2).to_string()).output();
        assert!(
            output.as_ref().unwrap().status.success(),
            "seed {}: {output:?}",
            seed + 2
        );
    };
    meanwhile(run_fsx, || {
        for lost in [&[3, 7, 12][..], &[0, 1, 2, 4], &[5], &[6, 13]] {
            common::eventually("fsx is writing", || {
                lab.file("file").metadata().is_ok_and(|file| file.len() > 0)
            });
            lab.delete_nodes(lost);
            lab.await_state("healthy");
        }
    });
    let cached = fs::read(lab.file("file")).unwrap();
    assert!(read_fresh(lab.file("file")).unwrap() == cached);
    lab.ok(&["scrub", "pool"]);
}

#[test]
fn a_git_repository_survives_packing_node_loss_and_a_remount() {
    let lab = Lab::mounted();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    let setup = "export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=t -c user.email=t@example.org \"$@\"; }";
    lab.shell(&format!(
        "{setup}; git init -q -b main mnt/repo; cd mnt/repo
         cp -r '{source}' .; ln -s src/lib.rs link; git add .; git commit -qm first
         git switch -qc side; git mv src source; chmod +x source/lib.rs; git commit -qam second
         git switch -q main; echo more >> src/main.rs; git commit -qam third; git merge -q --no-edit side
         git gc -q --prune=now; git clone -q . ../clone"
    ));
    lab.delete_nodes(&[3, 7, 12]);
    lab.remount();
    let check = "git fsck --full --strict; git status --porcelain; git rev-list --count HEAD";
    for repository in ["repo", "clone"] {
        assert_eq!(
            lab.shell(&format!("{setup}; cd mnt/{repository}; {check}")),
            "4\n"
        );
    }
}

#[test]
fn sqlite_keeps_every_commit_of_concurrent_writers_across_a_crash() {
    let lab = Lab::mounted();
    for journal in ["delete", "wal"] {
        lab.shell(&format!(
            "sqlite3 mnt/{journal}.db 'pragma journal_mode = {journal}; create table t(n integer unique, body blob)'
             writer() {{
               for _ in {{1..15}}; do
                 echo 'begin immediate; insert into t select count(*) + 1, randomblob(9000) from t; commit;'
               done | sqlite3 -bail -cmd '.timeout 100000' -cmd 'pragma synchronous = extra' mnt/{journal}.db
             }}
             writer & first=$!; writer; wait $first
             sqlite3 mnt/{journal}.db 'pragma synchronous = extra; delete from t where n > 20; vacuum'"
        ));
    }
    lab.stop_with("KILL");
    lab.mount(&[]);
    for journal in ["delete", "wal"] {
        let query = "pragma integrity_check; select count(*), sum(n), sum(length(body)) from t";
        assert_eq!(
            lab.shell(&format!("sqlite3 mnt/{journal}.db '{query}'")),
            "ok\n20|210|180000\n"
        );
    }
}
