//! Looking after a pool: reading its state, replacing nodes, rescuing files, and monitoring.

mod browser;
#[path = "../common/mod.rs"]
mod common;
mod monitoring;
mod output;
mod page;
mod replace;
mod rescue;
mod system;

use common::{BINARY, Lab, noise, read_fresh, write_synced};

const FILE_BYTES: usize = 3 << 20;

/// A 2+2 pool on `a/node` to `d/node`, listed in a file that ends with `settings`.
fn listed_pool(settings: &str) -> Lab {
    let mut lab = Lab::empty();
    let text = format!(
        "# The pool.\ndata = 2\nparity = 2\nnodes = [\n  \"a/node\", # top shelf\n  \"b/node\",\n  \"c/node\",\n  \"d/node\",\n]\n{settings}\n"
    );
    std::fs::write(lab.path("pool.toml"), text).unwrap();
    lab.pool = "pool.toml".into();
    lab.tmpfs("a", "size=128m");
    lab.ok(&["init", "pool.toml"]);
    lab
}

fn store_file(lab: &Lab) {
    write_synced(lab.file("file"), &noise(1, FILE_BYTES));
}

fn assert_file_is_intact(lab: &Lab) {
    assert!(read_fresh(lab.file("file")).unwrap() == noise(1, FILE_BYTES));
}

/// Runs a shell script in which `mendfs` is the binary under test.
fn script(lab: &Lab, text: &str) -> String {
    lab.shell(&format!("mendfs() {{ '{BINARY}' \"$@\"; }}\n{text}"))
}

/// With its wrapped lines joined.
fn status_text(lab: &Lab) -> String {
    let text = String::from_utf8(lab.run(&["status", &lab.pool]).stdout).unwrap();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
