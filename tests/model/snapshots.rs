//! Snapshots of the mount, each beside a copy of the local tree that has its name.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::common::Lab;

#[derive(Default)]
pub struct Snapshots {
    names: Vec<String>,
    made: usize,
}

impl Snapshots {
    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn create(&mut self, lab: &Lab) {
        self.made += 1;
        let name = format!("snapshot-{}", self.made);
        lab.ok(&["snapshot", "create", &lab.pool, &name]);
        lab.shell(&format!("cp -a tree {name}"));
        self.names.push(name);
    }

    pub fn delete_any(&mut self, lab: &Lab, rng: &mut SmallRng) {
        if !self.names.is_empty() {
            let name = self.names.swap_remove(rng.random_range(..self.names.len()));
            lab.ok(&["snapshot", "delete", &lab.pool, &name]);
            lab.shell(&format!("rm -r {name}"));
        }
    }

    pub fn restore_any(&mut self, lab: &Lab, rng: &mut SmallRng) {
        if let Some(name) = self.names.choose(rng) {
            let report = lab.ok(&["snapshot", "restore", &lab.pool, name, "--json"]);
            let report: serde_json::Value = serde_json::from_str(&report).unwrap();
            let kept = report["snapshots"][0]["name"].as_str().unwrap();
            lab.shell(&format!("mv tree {kept}; cp -a {name} tree"));
            self.names.push(kept.into());
        }
    }
}
