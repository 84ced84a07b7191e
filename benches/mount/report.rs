//! Samples, their medians, and how ratios stand against their targets.

use std::collections::BTreeMap;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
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
    pub fn print(&self, row: &'static str, baseline: Option<&'static str>, target: Target) {
        let all = self.0.keys().filter(|(other, _)| *other == row);
        let medians: Vec<_> = all
            .map(|(_, who)| format!("{who} {:.3}", self.median(row, who).unwrap()))
            .collect();
        let ratio = self.median(row, "mendfs").unwrap()
            / baseline.map_or(1.0, |who| self.median(row, who).unwrap());
        let (met, target) = match target {
            Target::AtLeast(least) => (ratio >= least, format!("at least {least}")),
            Target::AtMost(most) => (ratio <= most, format!("at most {most}")),
        };
        let over = baseline.map(|who| format!(" x {who}")).unwrap_or_default();
        println!(
            "{row:<42} {ratio:>5.3}{over} ({target}: {})  [{}]",
            if met { "met" } else { "MISSED" },
            medians.join(", ")
        );
    }
}
