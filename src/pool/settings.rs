//! How a mount looks after its pool. Each setting is a key of the pool file, and a mount option.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::schedule::Schedule;
use crate::code::Strategy;
use crate::content::Compression;
use crate::node::MAX_DRIVE_TIMEOUT;

const SEGMENT_SIZES: RangeInclusive<u64> = 16 << 10..=3 << 30;
/// A smaller number is far more likely a forgotten unit than a wish.
const MIN_RATE: u64 = 1000;
const LEAST_AUTO_SCRUB_RATE: u64 = 64 << 20;

pub(crate) const SETTING_KEYS: [&str; 11] = [
    "heal_scheme",
    "heal_rate",
    "scrub_interval",
    "scrub_rate",
    "spare_after",
    "drive_timeout",
    "segment_size",
    "snapshots",
    "compression",
    "metrics_listen",
    "on_event",
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub heal_scheme: Strategy,
    /// Bytes read from the nodes per second. `None` is no limit.
    pub heal_rate: Option<u64>,
    /// `None` is never.
    pub scrub_interval: Option<Duration>,
    scrub_rate: ScrubRate,
    /// How long a node may be away before a spare takes its place. `None` is for ever.
    pub spare_after: Option<Duration>,
    /// How long a request that cannot do without a node waits for it.
    pub drive_timeout: Duration,
    /// The data in a new segment. `None` is whatever suits the drives.
    pub segment_size: Option<u64>,
    pub snapshots: Schedule,
    pub compression: Compression,
    pub metrics_listen: Option<SocketAddr>,
    /// A command for `/bin/sh`.
    pub on_event: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ScrubRate {
    /// Gentle, and yet fast enough to end in half of the interval.
    Auto,
    AtMost(Option<u64>),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            heal_scheme: Strategy::Trace,
            heal_rate: None,
            scrub_interval: Some(Duration::from_secs(30 * 24 * 60 * 60)),
            scrub_rate: ScrubRate::Auto,
            spare_after: Some(Duration::from_secs(15 * 60)),
            drive_timeout: Duration::from_secs(60),
            segment_size: None,
            snapshots: Schedule::default(),
            compression: Compression::Off,
            metrics_listen: None,
            on_event: None,
        }
    }
}

impl Settings {
    /// The most that a scheduled scrub reads per second, if all nodes together hold `pool_bytes`.
    pub fn scrub_rate_for(&self, pool_bytes: u64) -> Option<u64> {
        match self.scrub_rate {
            ScrubRate::AtMost(rate) => rate,
            ScrubRate::Auto => {
                let seconds = (self.scrub_interval?.as_secs() / 2).max(1);
                Some(pool_bytes.div_ceil(seconds).max(LEAST_AUTO_SCRUB_RATE))
            }
        }
    }

    /// Sets one of [`SETTING_KEYS`], or says what its value should look like. Letter case matters
    /// only in a command.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let expected = |what: &str| format!("{key} cannot be {value:?}; use {what}");
        let value = value.trim();
        let rate = || {
            parse_rate(value)
                .ok_or_else(|| expected("a size per second such as \"50 MiB\", or \"unlimited\""))
        };
        let interval = || {
            parse_interval(value).ok_or_else(|| {
                expected("a time such as \"30d\", \"12h\" or \"15min\", or \"never\"")
            })
        };
        match key {
            "heal_scheme" => {
                self.heal_scheme =
                    parse_scheme(value).map_err(|_| expected("trace, decode or cheapest"))?
            }
            "heal_rate" => self.heal_rate = rate()?,
            "scrub_rate" if value.eq_ignore_ascii_case("auto") => self.scrub_rate = ScrubRate::Auto,
            "scrub_rate" => self.scrub_rate = ScrubRate::AtMost(rate()?),
            "scrub_interval" => self.scrub_interval = interval()?,
            "spare_after" => self.spare_after = interval()?,
            "drive_timeout" => {
                let time = parse_interval(value).flatten();
                self.drive_timeout = time
                    .filter(|time| *time <= MAX_DRIVE_TIMEOUT)
                    .ok_or_else(|| expected("a time from \"1s\" to \"10min\""))?;
            }
            "segment_size" if value.eq_ignore_ascii_case("auto") => self.segment_size = None,
            "segment_size" => {
                let size = parse_size(value).filter(|size| SEGMENT_SIZES.contains(size));
                let wrong = || expected("a size from \"16 KiB\" to \"3 GiB\", or \"auto\"");
                self.segment_size = Some(size.ok_or_else(wrong)?);
            }
            "snapshots" => {
                let wrong = |()| {
                    expected(
                        "rules such as \"24 hourly, 7 daily\" or \"4 every 15min\", or \"off\"",
                    )
                };
                self.snapshots = value.parse().map_err(wrong)?;
            }
            "compression" => {
                let wrong = |()| expected("\"zstd\", \"zstd-1\" to \"zstd-19\", or \"off\"");
                self.compression = value.parse().map_err(wrong)?;
            }
            "metrics_listen" if value.eq_ignore_ascii_case("off") => self.metrics_listen = None,
            "metrics_listen" => {
                let address = value
                    .to_ascii_lowercase()
                    .replace("localhost:", "127.0.0.1:")
                    .parse();
                let wrong = |_| {
                    expected("an IP address and a port, such as \"127.0.0.1:9633\", or \"off\"")
                };
                self.metrics_listen = Some(address.map_err(wrong)?);
            }
            "on_event" => {
                self.on_event = Some(value.to_owned()).filter(|command| !command.is_empty())
            }
            _ => {
                return Err(format!(
                    "{key} is not a setting; use one of {}",
                    SETTING_KEYS.join(", ")
                ));
            }
        }
        Ok(())
    }
}

pub(crate) fn parse_scheme(text: &str) -> Result<Strategy, serde::de::value::Error> {
    Strategy::deserialize(text.to_ascii_lowercase().into_deserializer())
}

fn parse_rate(text: &str) -> Option<Option<u64>> {
    let text = &text.to_ascii_lowercase();
    if text == "unlimited" {
        return Some(None);
    }
    let rate = parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    (rate >= MIN_RATE).then_some(Some(rate))
}

fn parse_size(text: &str) -> Option<u64> {
    text.parse().ok().map(|size: ByteSize| size.as_u64())
}

pub(super) fn parse_interval(text: &str) -> Option<Option<Duration>> {
    if text.eq_ignore_ascii_case("never") {
        return Some(None);
    }
    // As written first, because `M` is months and `m` is minutes.
    humantime::parse_duration(text)
        .or_else(|_| humantime::parse_duration(&text.to_ascii_lowercase()))
        .ok()
        .filter(|time| time.as_secs() > 0)
        .map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn by_default_a_scrub_of_any_pool_ends_well_within_its_interval() {
        let settings = Settings::default();
        assert_eq!(settings.scrub_rate_for(1 << 30), Some(64 << 20));
        let shelf = 14 * 20_000_000_000_000;
        let days = shelf / settings.scrub_rate_for(shelf).unwrap() / (24 * 60 * 60);
        assert_eq!(days, 14);
    }
}
