//! Progress bars: in `status`, and on standard error while a long command runs.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::daemon::Activity;
use crate::task::Progress;

/// Leaves room for the figures in 80 columns.
const BAR_CELLS: usize = 16;
const TIME_UNITS_SHOWN: usize = 2;

pub(super) fn line(doing: &str, progress: &Progress) -> String {
    let share = (progress.done_bytes as f64 / progress.total_bytes.max(1) as f64).min(1.0);
    let filled = (share * BAR_CELLS as f64) as usize;
    let left = progress
        .seconds_left
        .map(|seconds| format!(", {} left", roughly(seconds)));
    format!(
        "{doing} {}{} {:.0}% of {}, {}/s{}",
        "█".repeat(filled),
        "░".repeat(BAR_CELLS - filled),
        (share * 100.0).floor(),
        ByteSize(progress.total_bytes),
        ByteSize(progress.bytes_per_second),
        left.unwrap_or_default()
    )
}

/// Such as "3h 20m", without the smaller units.
pub(super) fn roughly(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    text.split(' ')
        .take(TIME_UNITS_SHOWN)
        .collect::<Vec<_>>()
        .join(" ")
}

/// Shows nothing unless standard error is a terminal, and is wiped when it is dropped.
pub(super) struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        Self(
            ProgressBar::no_length()
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
        )
    }

    pub fn show(&self, doing: &str, progress: &Progress) {
        if !self.0.is_hidden() {
            self.0.set_message(line(doing, progress));
        }
    }

    pub fn follow(&self, activity: Option<Activity>) {
        match activity {
            Some(Activity::Healing(progress)) => self.show("Healing", &progress),
            Some(Activity::Scrubbing(progress)) => self.show("Scrubbing", &progress),
            Some(Activity::Moving(progress)) => self.show("Copying", &progress),
            Some(Activity::Reshaping(progress)) => self.show("Reshaping", &progress),
            Some(Activity::Closing) => self.0.set_message("Saving the latest changes"),
            None => {}
        }
    }
}
