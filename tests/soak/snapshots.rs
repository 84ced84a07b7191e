//! Takes, restores and deletes snapshots, and checks what they hold.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use serde_json::Value;

use crate::common::Lab;
use crate::crew::Crew;
use crate::tally::Tally;
use crate::tree::{self, Tree};

/// Bounds the room that a long run takes.
const MAX_SNAPSHOTS: usize = 5;

pub struct Snapshots<'a> {
    lab: &'a Lab,
    crew: &'a Crew,
    /// What each snapshot holds of each worker.
    held: BTreeMap<String, Vec<Tree>>,
    taken: usize,
}

impl<'a> Snapshots<'a> {
    pub fn new(lab: &'a Lab, crew: &'a Crew) -> Self {
        Self {
            lab,
            crew,
            held: BTreeMap::new(),
            taken: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.held.len() >= MAX_SNAPSHOTS
    }

    /// The workers go on meanwhile, so the snapshot may be of any moment during the command.
    pub fn take(&mut self, tally: &Tally) {
        self.taken += 1;
        let name = format!("snapshot-{}", self.taken);
        let desks = &self.crew.desks;
        (desks.iter()).for_each(|desk| desk.history.lock().begin_snapshot());
        self.command(&["create", &name]);
        let allowed = Vec::from_iter(desks.iter().map(|it| it.history.lock().end_snapshot()));
        let found = self.read(&name);
        for ((desk, allowed), found) in desks.iter().zip(allowed).zip(&found) {
            match allowed.fit(found) {
                Ok(fit) => tally.count(format_args!("found in a snapshot: {fit:?}")),
                Err(why) => panic!("{name} holds what {} did not have then:\n{why}", desk.name),
            }
        }
        self.held.insert(name, found);
    }

    /// The workers pause meanwhile, as the documentation asks of programs that use the files.
    pub fn restore(&mut self, rng: &mut SmallRng) {
        let name = self.held.keys().choose(rng).unwrap().clone();
        let _paused = self.crew.pause();
        let kept = self.command(&["restore", &name]).remove(0);
        let mut present = Vec::new();
        for (desk, tree) in self.crew.desks.iter().zip(&self.held[&name]) {
            // A cache that the restore failed to empty would show in an ordinary read.
            let cached = tree::read_with(&desk.directory, |path| std::fs::read(path)).unwrap();
            for found in [cached, tree::must_read(&desk.directory)] {
                let difference = tree::difference(&found, tree);
                assert_eq!(difference, None, "{} after restoring {name}", desk.name);
            }
            let mut history = desk.history.lock();
            present.push(history.latest().clone());
            history.restart_from(tree.clone());
        }
        self.held.insert(kept.clone(), present);
        self.check(&kept);
    }

    pub fn delete(&mut self, rng: &mut SmallRng) {
        let name = self.held.keys().choose(rng).unwrap().clone();
        self.check(&name);
        self.command(&["delete", &name]);
        self.held.remove(&name);
    }

    /// The pool must have just the snapshots that were not deleted, each as it was taken.
    pub fn check_all(&self) {
        let mut listed = self.command(&["list"]);
        listed.sort();
        assert_eq!(listed, Vec::from_iter(self.held.keys().cloned()));
        listed.iter().for_each(|name| self.check(name));
    }

    fn check(&self, name: &str) {
        let pairs = self.read(name).into_iter().zip(&self.held[name]);
        for (desk, (found, held)) in self.crew.desks.iter().zip(pairs) {
            let difference = tree::difference(&found, held);
            assert_eq!(difference, None, "{} in {name}", desk.name);
        }
    }

    fn read(&self, name: &str) -> Vec<Tree> {
        let root = self.lab.file(".snapshots").join(name);
        let desks = self.crew.desks.iter();
        Vec::from_iter(desks.map(|desk| tree::must_read(&root.join(&desk.name))))
    }

    /// Runs `mendfs snapshot`, and returns the names that it reports.
    fn command(&self, words: &[&str]) -> Vec<String> {
        let line = [&["snapshot", words[0], "mnt", "--json"], &words[1..]].concat();
        let report: Value = serde_json::from_str(&self.lab.ok(&line)).unwrap();
        let snapshots = report["snapshots"].as_array().unwrap().iter();
        Vec::from_iter(snapshots.map(|it| it["name"].as_str().unwrap().to_owned()))
    }
}
