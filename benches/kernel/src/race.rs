//! Times two contestants in alternation, so that a busy machine slows both alike.

use std::time::{Duration, Instant};

const SAMPLES: usize = 31;
const SAMPLE_TIME: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Ours,
    Theirs,
}

pub fn print_heading(ours: &str, theirs: &str) {
    println!(
        "{:<50}{ours:>9}{theirs:>9}{:>7}{:>8}",
        "GB/s, medians", "ratio", "target"
    );
}

/// Prints the median speeds at which `work` handles `bytes`, and the median of their ratios.
pub fn race(name: &str, bytes: usize, target: Option<f64>, mut work: impl FnMut(Side)) {
    let mut speed = |side| {
        work(side);
        let start = Instant::now();
        let mut runs = 0;
        while start.elapsed() < SAMPLE_TIME {
            // Enough work between looks at the clock to hide their cost.
            for _ in 0..(1 << 20) / bytes + 1 {
                work(side);
                runs += 1;
            }
        }
        (runs * bytes) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    let samples = [(); SAMPLES].map(|()| (speed(Side::Ours), speed(Side::Theirs)));
    let ours = median(samples.map(|(ours, _)| ours));
    let theirs = median(samples.map(|(_, theirs)| theirs));
    let ratio = median(samples.map(|(ours, theirs)| ours / theirs));
    let verdict = target.map_or(String::new(), |target| {
        format!(
            "{target:>8.1} {}",
            if ratio >= target { "met" } else { "MISSED" }
        )
    });
    println!("{name:<50}{ours:>9.2}{theirs:>9.2}{ratio:>7.2}{verdict}");
}

fn median(mut values: [f64; SAMPLES]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[SAMPLES / 2]
}
