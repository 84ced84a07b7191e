//! A soak on real threads. Workers change their own files and check them against a history, while an
//! operator takes and restores snapshots, resizes, scrubs, deletes nodes and kills the mount.
//!
//! `scripts/soak.sh` runs it for longer. The seed gives the random numbers, but not how threads
//! interleave, so two runs part ways at the first kill or restore.

#[path = "../common/mod.rs"]
mod common;

mod change;
mod crew;
mod history;
mod nodes;
mod operator;
mod settings;
mod snapshots;
mod tally;
mod tree;
mod worker;

use std::time::Instant;

use common::Lab;
use crew::Crew;
use operator::Operator;
use settings::Settings;
use tally::Tally;

/// Ends the workers when the operator has ended, even by a panic.
struct Dismissal<'a> {
    lab: &'a Lab,
    crew: &'a Crew,
}

impl Drop for Dismissal<'_> {
    fn drop(&mut self) {
        self.crew.dismiss();
        if std::thread::panicking() {
            // A worker that waits for a hung mount returns only when that mount is gone.
            self.crew.expect_outage();
            self.lab.stop_with("KILL");
        }
    }
}

#[test]
fn files_keep_to_their_history_whatever_the_operator_does() {
    let settings = Settings::from_environment();
    println!("{settings}");
    let lab = nodes::create_pool(&settings);
    lab.mount(&[]);
    let crew = &Crew::new(&lab.path("mnt"));
    let tally = &Tally::default();
    let mut operator = Operator::new(&lab, crew, tally, settings.rng(0));
    let deadline = Instant::now() + settings.duration;
    std::thread::scope(|scope| {
        let _dismissal = Dismissal { lab: &lab, crew };
        for (desk, stream) in crew.desks.iter().zip(1..) {
            let rng = settings.rng(stream);
            scope.spawn(move || worker::work(crew, desk, tally, rng));
        }
        operator.act_until(deadline);
    });
    operator.inspect_at_the_end();
    println!("{tally}");
    tally.require(&worker::DECK);
    tally.require(&operator::DECK);
}
