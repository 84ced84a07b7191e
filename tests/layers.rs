//! Each module of the library calls only those that `docs/design.md` lists below it.

use std::fs;
use std::path::{Path, PathBuf};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// The modules in the first column of the table of layers, from the top down.
fn layers() -> Vec<String> {
    let design = fs::read_to_string(format!("{REPOSITORY}/docs/design.md")).unwrap();
    let rows = design.lines().skip_while(|line| *line != "## Layers");
    let rows = rows.skip_while(|line| !line.starts_with("| `"));
    rows.take_while(|line| line.starts_with("| `"))
        .flat_map(|row| row.split('|').nth(1).unwrap().split(','))
        .map(|name| name.trim_matches([' ', '`', '/']).replace(".rs", ""))
        .collect()
}

fn sources(directory: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|end| end == "rs") {
            found.push(path);
        }
    }
    found
}

/// What follows each `crate::` in `source`, outside comments.
fn modules_named_in(source: &str) -> Vec<&str> {
    let code = source.lines().filter(|line| !line.trim().starts_with("//"));
    code.flat_map(|line| line.split("crate::").skip(1))
        .map(|rest| rest.split(|c: char| !c.is_alphabetic()).next().unwrap())
        .collect()
}

#[test]
fn imports_run_downward_only() {
    let layers = layers();
    let depth = |module: &str| {
        let depth = layers.iter().position(|layer| layer == module);
        depth.unwrap_or_else(|| panic!("docs/design.md lists no layer {module:?}"))
    };
    let root = Path::new(REPOSITORY).join("src");
    let mut upward = Vec::new();
    let mut downward = 0;
    for path in sources(&root) {
        let relative = path.strip_prefix(&root).unwrap().with_extension("");
        let own = relative.iter().next().unwrap().to_str().unwrap();
        if ["lib", "main"].contains(&own) {
            continue;
        }
        for named in modules_named_in(&fs::read_to_string(&path).unwrap()) {
            if depth(named) < depth(own) {
                upward.push(format!("{} uses {named}", relative.display()));
            }
            downward += usize::from(depth(named) > depth(own));
        }
    }
    assert_eq!(upward, [""; 0]);
    assert!(downward > 100, "only {downward} imports were recognised");
}
