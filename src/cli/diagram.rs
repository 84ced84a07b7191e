//! Draws a repair, real or planned: who sends how much to whom, and how that compares to decoding.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::output::{BOLD, DIM, GOOD, paint};
use crate::code::Scheme;
use crate::heal::busiest_link;
use crate::words::ranges;

/// Enough for any repair in place. One onto the free room of a wide pool has hundreds.
const MAX_LINES_PER_ROUND: usize = 12;
const BAR_CELLS: usize = 30;
const EIGHTHS_PER_CELL: usize = 8;
const PARTIAL_CELLS: [&str; EIGHTHS_PER_CELL] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

pub(super) struct Arrow {
    pub round: usize,
    pub from: usize,
    pub to: usize,
    pub amount: u64,
}

struct Line {
    from: String,
    label: String,
    to: String,
}

fn total<'a>(arrows: impl Iterator<Item = &'a Arrow>) -> u64 {
    arrows.map(|it| it.amount).fold(0, u64::saturating_add)
}

/// All amounts are in one unit, which `show` knows.
pub(super) struct Diagram {
    pub scheme: Scheme,
    pub arrows: Vec<Arrow>,
    pub rebuilt: u64,
    pub decode_each: u64,
    pub decode_once: u64,
    pub cheapest: Option<u64>,
    pub show: fn(u64) -> String,
}

impl Diagram {
    pub fn draw(&self) -> String {
        self.flows() + &self.bars() + &self.verdict()
    }

    /// The busiest link decides how long it takes, and the total what it costs the network.
    fn verdict(&self) -> String {
        let busiest = busiest_link(self.arrows.iter().map(|it| (it.from, it.to, it.amount)));
        let mut text = format!("  Busiest link: {}\n", (self.show)(busiest));
        let moved = total(self.arrows.iter());
        // Taking turns may round a plan's amounts.
        if let Some(cheapest) = self.cheapest.filter(|it| *it < moved - moved / 1000) {
            let _ = writeln!(
                text,
                "  The scheme cheapest would move {} in all, which is {:.0}% less",
                (self.show)(cheapest),
                100.0 * (moved - cheapest) as f64 / moved as f64
            );
        }
        text
    }

    fn flows(&self) -> String {
        let mut rounds: BTreeMap<usize, Vec<&Arrow>> = BTreeMap::new();
        for arrow in &self.arrows {
            rounds.entry(arrow.round).or_default().push(arrow);
        }
        let lines = Vec::from_iter(rounds.values().map(|arrows| self.lines(arrows)));
        let width = lines.iter().flatten().map(|line| line.from.len()).max();
        let width = width.unwrap_or(0);
        let mut text = String::new();
        for ((round, arrows), lines) in rounds.iter().zip(lines) {
            let total = (self.show)(total(arrows.iter().copied()));
            let title = match round {
                0 => "Phase 1, helpers to replacements".to_owned(),
                _ => format!("Phase 2, round {round}, between replacements"),
            };
            let _ = writeln!(text, "  {}: {total}", paint(BOLD, title));
            for Line { from, label, to } in lines {
                let _ = writeln!(text, "    {from:>width$} {label:─^20}▶ {to}");
            }
        }
        text
    }

    /// One for all who send the same amount to the same node, or a single one if those would be many.
    fn lines(&self, arrows: &[&Arrow]) -> Vec<Line> {
        let mut senders: BTreeMap<(usize, u64), Vec<usize>> = BTreeMap::new();
        for Arrow {
            from, to, amount, ..
        } in arrows
        {
            senders.entry((*to, *amount)).or_default().push(*from);
        }
        if senders.len() > MAX_LINES_PER_ROUND {
            return vec![Line {
                from: ranges(&Vec::from_iter(arrows.iter().map(|arrow| arrow.from))),
                label: format!(" {} in all ", (self.show)(total(arrows.iter().copied()))),
                to: ranges(&Vec::from_iter(arrows.iter().map(|arrow| arrow.to))),
            }];
        }
        let line = |((to, amount), senders): ((usize, u64), Vec<usize>)| {
            let each = if senders.len() > 1 { " each" } else { "" };
            Line {
                from: ranges(&senders),
                label: format!(" {}{each} ", (self.show)(amount)),
                to: to.to_string(),
            }
        };
        senders.into_iter().map(line).collect()
    }

    fn bars(&self) -> String {
        let moved = total(self.arrows.iter());
        let name = if self.scheme == Scheme::Trace {
            "trace repair"
        } else {
            "this repair"
        };
        let rows = [
            (name, moved, GOOD),
            ("decode each", self.decode_each, DIM),
            ("decode once", self.decode_once, DIM),
        ];
        let longest = moved.max(self.decode_each).max(self.decode_once).max(1) as f64;
        let mut text = format!("  {}\n", paint(BOLD, "Moved in all, and per byte rebuilt"));
        for (name, amount, style) in rows {
            let share = amount as f64 / longest;
            let eighths = (share * (BAR_CELLS * EIGHTHS_PER_CELL) as f64).round() as usize;
            let whole_cells = "█".repeat(eighths / EIGHTHS_PER_CELL);
            let bar = whole_cells + PARTIAL_CELLS[eighths % EIGHTHS_PER_CELL];
            let _ = writeln!(
                text,
                "    {name:<12} {} {:>10} {:>6.2}",
                paint(style, format!("{bar:<BAR_CELLS$}")),
                (self.show)(amount),
                amount as f64 / self.rebuilt.max(1) as f64
            );
        }
        text
    }
}
