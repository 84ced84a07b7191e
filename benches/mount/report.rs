//! Samples, their medians, and how ratios stand against their targets.

use std::collections::BTreeMap;

/// What is expected of mendfs's median over the baseline's.
#[derive(Clone, Copy)]
pub enum Target {
    /// For a row in which more is better.
    AtLeast(f64),
    /// For a row of times. It is printed inverted, as a ratio of speeds.
    AtMost(f64),
}

#[derive(Default)]
pub struct Samples(BTreeMap<(&'static str, &'static str), Vec<f64>>);

impl Samples {
    pub fn add(&mut self, row: &'static str, who: &'static str, sample: f64) {
        eprintln!("  {row}, {who}: {sample:.3}");
        self.0.entry((row, who)).or_default().push(sample);
    }

    fn median(&self, row: &'static str, who: &'static str) -> Option<f64> {
        let mut samples = self.0.get(&(row, who))?.clone();
        samples.sort_by(f64::total_cmp);
        Some((samples[(samples.len() - 1) / 2] + samples[samples.len() / 2]) / 2.0)
    }

    /// Prints a row's medians, and judges mendfs's: over that of `baseline`, or else by itself.
    /// In the ratio that it prints, higher is always better.
    pub fn print(&self, row: &'static str, baseline: Option<&'static str>, target: Target) {
        let all = self.0.keys().filter(|(other, _)| *other == row);
        let medians: Vec<_> = all
            .map(|(_, who)| format!("{who} {:.3}", self.median(row, who).unwrap()))
            .collect();
        let ours = self.median(row, "mendfs").unwrap();
        let theirs = baseline.map_or(1.0, |who| self.median(row, who).unwrap());
        let (ratio, least) = match target {
            Target::AtLeast(least) => (ours / theirs, least),
            Target::AtMost(most) => (theirs / ours, 1.0 / most),
        };
        let over = baseline.map(|who| format!(" x {who}")).unwrap_or_default();
        println!(
            "{row:<42} {ratio:>5.3}{over} (at least {least:.3}: {})  [{}]",
            if ratio >= least { "met" } else { "MISSED" },
            medians.join(", ")
        );
    }
}
