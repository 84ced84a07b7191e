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
        let ours = self.median(row, "mendfs").unwrap();
        let theirs = baseline.map_or(1.0, |who| self.median(row, who).unwrap());
        let (ratio, least) = match target {
            Target::AtLeast(least) => (ours / theirs, least),
            Target::AtMost(most) => (theirs / ours, 1.0 / most),
        };
        self.judge(row, ratio, baseline, least);
    }

    /// Likewise, over mendfs's own median in the row `other`.
    pub fn print_over_row(&self, row: &'static str, other: &'static str, least: f64) {
        let [ours, base] = [row, other].map(|row| self.median(row, "mendfs").unwrap());
        self.judge(row, ours / base, Some(other), least);
    }

    pub fn print_medians(&self, row: &'static str) {
        println!("{row:<42} [{}]", self.medians(row));
    }

    fn judge(&self, row: &'static str, ratio: f64, over: Option<&str>, least: f64) {
        let over = over.map(|who| format!(" x {who}")).unwrap_or_default();
        println!(
            "{row:<42} {ratio:>5.3}{over} (at least {least:.3}: {})  [{}]",
            if ratio >= least { "met" } else { "MISSED" },
            self.medians(row)
        );
    }

    fn medians(&self, row: &'static str) -> String {
        let all = self.0.keys().filter(|(other, _)| *other == row);
        let medians = all.map(|(_, who)| format!("{who} {:.3}", self.median(row, who).unwrap()));
        Vec::from_iter(medians).join(", ")
    }
}
