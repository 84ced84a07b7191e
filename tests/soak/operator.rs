//! Does to the pool, one act after another, what its operator and bad luck would.

use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::common::{BINARY, Lab};
use crate::crew::Crew;
use crate::nodes::{NODE_COUNTS, Nodes, Resize};
use crate::snapshots::Snapshots;
use crate::tally::Tally;
use crate::tree;

/// What each worker must get done between two acts.
const OPERATIONS_BETWEEN_ACTS: usize = 20;
/// A kill comes at most this long after the command that it is to interrupt has been started.
const MAX_DELAY_OF_KILL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub enum Act {
    Snapshot,
    Restore,
    DeleteSnapshot,
    Add,
    Remove,
    Reshape,
    Scrub,
    LoseNodes,
    Kill,
    KillWhileResizing,
}
use Act::*;

/// The operator shuffles these, and goes through them all before it shuffles again.
#[rustfmt::skip]
pub const DECK: [Act; 13] = [
    Snapshot, Snapshot, Restore, DeleteSnapshot, Add, Remove, Reshape, Scrub,
    LoseNodes, LoseNodes, Kill, Kill, KillWhileResizing,
];

pub struct Operator<'a> {
    lab: &'a Lab,
    crew: &'a Crew,
    tally: &'a Tally,
    rng: SmallRng,
    nodes: Nodes<'a>,
    snapshots: Snapshots<'a>,
    began: Instant,
}

impl<'a> Operator<'a> {
    pub fn new(lab: &'a Lab, crew: &'a Crew, tally: &'a Tally, rng: SmallRng) -> Self {
        Self {
            lab,
            crew,
            tally,
            rng,
            nodes: Nodes::new(lab),
            snapshots: Snapshots::new(lab, crew),
            began: Instant::now(),
        }
    }

    /// Goes through the whole deck at least once, however slow the machine is.
    pub fn act_until(&mut self, deadline: Instant) {
        let mut deck = DECK;
        for round in 0.. {
            deck.shuffle(&mut self.rng);
            for act in deck {
                self.crew.await_progress(OPERATIONS_BETWEEN_ACTS);
                if round > 0 && Instant::now() >= deadline {
                    return;
                }
                self.act(act);
            }
        }
    }

    fn act(&mut self, act: Act) {
        while let Some(first) = self.needed_before(act) {
            self.act(first);
            self.crew.await_progress(OPERATIONS_BETWEEN_ACTS);
        }
        println!("{:7.1} s: {act:?}", self.began.elapsed().as_secs_f64());
        match act {
            Snapshot => self.snapshots.take(self.tally),
            Restore => self.snapshots.restore(&mut self.rng),
            DeleteSnapshot => self.snapshots.delete(&mut self.rng),
            Add | Remove | Reshape => {
                let resize = self.plan(act);
                self.nodes.carry_out(&resize);
            }
            Scrub => drop(self.nodes.scrub()),
            LoseNodes => self.nodes.lose_some(&mut self.rng),
            Kill => self.kill_and_remount(None),
            KillWhileResizing => self.kill_while_resizing(),
        }
        self.tally.count(act);
    }

    /// The act that must come before `act` is possible, if there is one.
    fn needed_before(&self, act: Act) -> Option<Act> {
        match act {
            Restore | DeleteSnapshot if self.snapshots.is_empty() => Some(Snapshot),
            Snapshot | Restore if self.snapshots.is_full() => Some(DeleteSnapshot),
            Add if self.nodes.list().len() >= *NODE_COUNTS.end() => Some(Remove),
            Remove if self.nodes.list().len() <= *NODE_COUNTS.start() => Some(Add),
            _ => None,
        }
    }

    fn plan(&mut self, act: Act) -> Resize {
        let resize = match act {
            Add => self.nodes.plan_adding(),
            Remove => self.nodes.plan_removing(&mut self.rng),
            _ => self.nodes.plan_reshaping(&mut self.rng),
        };
        println!("           {resize:?}");
        resize
    }

    fn kill_while_resizing(&mut self) {
        let act = [Add, Remove, Reshape][self.rng.random_range(0..3)];
        let resize = self.plan(self.needed_before(act).unwrap_or(act));
        let mut command = self.lab.command(BINARY);
        command.args(resize.arguments());
        let command = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        // Squaring favours short delays, since adding a node takes only a moment.
        std::thread::sleep(MAX_DELAY_OF_KILL.mul_f64(self.rng.random::<f64>().powi(2)));
        self.kill_and_remount(Some(command.unwrap()));
        self.nodes.carry_out(&resize);
    }

    /// The workers are in the middle of their operations, and so may a `command` be.
    fn kill_and_remount(&mut self, command: Option<Child>) {
        assert!(self.lab.daemon_pid().is_some(), "the mount has died");
        self.crew.expect_outage();
        self.lab.stop_with("KILL");
        let _paused = self.crew.pause();
        if let Some(mut command) = command {
            // A command that started too late to find the mount has opened the pool itself.
            command.wait().unwrap();
        }
        self.lab.mount(&[]);
        for desk in &self.crew.desks {
            let found = tree::must_read(&desk.directory);
            let mut history = desk.history.lock();
            match history.allowed_after_kill().fit(&found) {
                Ok(fit) => self
                    .tally
                    .count(format_args!("found after a kill: {fit:?}")),
                Err(why) => panic!("{} has files that no kill may leave:\n{why}", desk.name),
            }
            history.restart_from(found);
        }
        self.snapshots.check_all();
        self.crew.end_outage();
    }

    /// With the workers gone, the pool must heal, be consistent, and give every file back.
    pub fn inspect_at_the_end(&mut self) {
        self.nodes.await_whole();
        self.lab.remount();
        for desk in &self.crew.desks {
            let found = tree::must_read(&desk.directory);
            let difference = tree::difference(&found, desk.history.lock().latest());
            assert_eq!(difference, None, "{} at the end", desk.name);
        }
        self.snapshots.check_all();
        self.lab.unmount();
        self.lab.ok(&["check", "pool.toml"]);
        let report = self.nodes.scrub();
        assert_eq!(report["bad_chunks"], 0, "{report}");
        assert_eq!(report["skipped_nodes"], serde_json::json!([]), "{report}");
        assert_eq!(self.lab.status()["state"], "healthy");
        assert!(!self.lab.log().contains("panicked"));
    }
}
