//! The pool's nodes and its code: makes them, changes them, scrubs them and deletes some.

use std::fs;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::Output;

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::Value;

use crate::common::{Lab, PASSPHRASE, eventually};
use crate::settings::Settings;

const CODES: [(u64, u64); 5] = [(4, 2), (3, 2), (2, 2), (3, 3), (4, 1)];
/// The fewest are enough for any of the codes.
pub const NODE_COUNTS: RangeInclusive<usize> = 6..=9;
/// A command's exit status when it has worked, and the pool lacks redundancy.
const EXIT_UNHEALTHY: i32 = 3;

/// Provides the drive `number`, and returns the location of a node on it. Every drive comes from
/// here, so this is the one place that decides how much room the pool has.
fn plug_in(lab: &Lab, number: usize) -> PathBuf {
    let drive = lab.path(format!("drive-{number}"));
    fs::create_dir(&drive).unwrap();
    drive.canonicalize().unwrap().join("node")
}

/// Its segments are small, so that a short run seals, reclaims and moves many of them.
pub fn create_pool(settings: &Settings) -> Lab {
    let mut lab = Lab::empty();
    let nodes = Vec::from_iter((0..*NODE_COUNTS.start()).map(|number| plug_in(&lab, number)));
    let ((data, parity), lines) = (CODES[0], settings.pool_lines);
    let text = format!(
        "data = {data}\nparity = {parity}\nnodes = {nodes:?}\nsegment_size = '2MiB'\n{lines}\n"
    );
    fs::write(lab.path("pool.toml"), text).unwrap();
    fs::write(lab.path("key"), PASSPHRASE).unwrap();
    lab.pool = "pool.toml".into();
    lab.ok(&["init", "pool.toml"]);
    lab
}

/// A change of shape, which can be asked for again if a kill has interrupted it.
#[derive(Debug)]
pub enum Resize {
    Add(PathBuf),
    Remove(u64, PathBuf),
    Reshape(u64, u64),
}

impl Resize {
    pub fn arguments(&self) -> Vec<String> {
        let (command, rest) = match self {
            Self::Add(location) => ("add", vec![location.display().to_string()]),
            Self::Remove(node, _) => ("remove", vec![node.to_string()]),
            Self::Reshape(data, parity) => (
                "reshape",
                vec![format!("--data={data}"), format!("--parity={parity}")],
            ),
        };
        [vec![command.into(), "pool.toml".into()], rest].concat()
    }
}

pub struct Nodes<'a> {
    lab: &'a Lab,
    drives_used: usize,
    /// The directories that were deleted since the pool was last whole.
    lost: Vec<PathBuf>,
}

impl<'a> Nodes<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        Self {
            lab,
            drives_used: *NODE_COUNTS.start(),
            lost: Vec::new(),
        }
    }

    /// The number and the location of each node.
    pub fn list(&self) -> Vec<(u64, PathBuf)> {
        let describe = |node: &Value| {
            let location = node["location"].as_str().unwrap();
            (node["index"].as_u64().unwrap(), location.into())
        };
        let status = self.lab.status();
        Vec::from_iter(status["nodes"].as_array().unwrap().iter().map(describe))
    }

    fn code(&self) -> (u64, u64) {
        let status = self.lab.status();
        let number = |key: &str| status[key].as_u64().unwrap();
        (number("data"), number("parity"))
    }

    pub fn plan_adding(&mut self) -> Resize {
        self.drives_used += 1;
        Resize::Add(plug_in(self.lab, self.drives_used - 1))
    }

    pub fn plan_removing(&self, rng: &mut SmallRng) -> Resize {
        let (node, location) = self.list().choose(rng).unwrap().clone();
        Resize::Remove(node, location)
    }

    pub fn plan_reshaping(&self, rng: &mut SmallRng) -> Resize {
        let now = self.code();
        let others = CODES.into_iter().filter(|code| *code != now);
        let (data, parity) = others.choose(rng).unwrap();
        Resize::Reshape(data, parity)
    }

    fn has_node_at(&self, location: &PathBuf) -> bool {
        self.list().iter().any(|(_, at)| at == location)
    }

    /// Makes the change, or what an interrupted command has left of it.
    pub fn carry_out(&mut self, resize: &Resize) {
        let is_made = || match resize {
            Resize::Add(location) => self.has_node_at(location),
            Resize::Remove(_, location) => !self.has_node_at(location),
            Resize::Reshape(data, parity) => {
                self.code() == (*data, *parity) && self.lab.status()["bytes_to_reshape"] == 0
            }
        };
        let arguments = resize.arguments();
        let output = (self.lab).run(&Vec::from_iter(arguments.iter().map(String::as_str)));
        // An earlier try, or the mount by itself, may have got there first.
        let said = String::from_utf8_lossy(&output.stderr);
        let is_repeated = said.contains("already") || said.contains("there is no node");
        assert!(has_worked(&output) || is_repeated, "{resize:?}: {said}");
        assert!(is_made(), "{resize:?} was not made: {said}");
        if let Resize::Remove(_, location) = resize {
            // Nothing may need the drive from now on.
            self.lost.retain(|lost| lost != location);
            delete(location);
        }
    }

    /// Deletes up to `parity` nodes of a whole pool, and does not wait for them to be rebuilt.
    pub fn lose_some(&mut self, rng: &mut SmallRng) {
        self.await_whole();
        let count = rng.random_range(1..=self.code().1) as usize;
        let locations = self.list().into_iter().map(|(_, location)| location);
        self.lost = locations.sample(rng, count);
        self.lost.iter().for_each(delete);
    }

    /// Waits until the mount has noticed every loss, and has made up for it.
    pub fn await_whole(&mut self) {
        eventually("the pool has healed", || {
            let is_noticed = self.lost.iter().all(|location| location.exists());
            let status = self.lab.status();
            is_noticed && status["state"] == "healthy" && status["can_lose"] == status["parity"]
        });
        self.lost.clear();
    }

    /// Nodes may be missing, but no stripe may be beyond repair.
    pub fn scrub(&self) -> Value {
        let output = self.lab.run(&["scrub", "pool.toml", "--json"]);
        assert!(has_worked(&output), "scrub: {output:?}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["lost_stripes"], 0, "{report}");
        report
    }
}

fn has_worked(output: &Output) -> bool {
    matches!(output.status.code(), Some(0 | EXIT_UNHEALTHY))
}

/// The mount may add a file just as the deleting begins, which then has to be tried again.
fn delete(location: &PathBuf) {
    eventually("the node is deleted", || {
        match fs::remove_dir_all(location) {
            Ok(()) => true,
            Err(_) => !location.exists(),
        }
    });
}
