//! The pool file: TOML that lists the nodes.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use toml::{Spanned, Value};

use super::{KEY_SETTINGS, KeySource, SETTING_KEYS, Settings};
use crate::error::{Error, Result, fail};

const MAX_FILE_BYTES: u64 = 1 << 20;
/// What a web page or a word processor puts in place of spaces and quotes.
const PASTED_PUNCTUATION: [char; 5] = ['\u{a0}', '“', '”', '‘', '’'];

#[derive(Default, PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub(super) struct PoolFile {
    pub data: Option<usize>,
    pub parity: Option<usize>,
    pub nodes: Vec<String>,
    pub spares: Vec<String>,
    pub credentials: Option<String>,
    pub key: Option<KeySource>,
    pub settings: Settings,
}

impl PoolFile {
    pub fn read(path: &Path) -> Result<Self> {
        Self::from_bytes(path, &read_bytes(path)?)
    }

    /// What the file at `path` would say if it held `bytes`.
    pub fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self> {
        let text = text_of(path, bytes)?;
        Self::parse(&text).map_err(|(at, problem)| {
            let line = at.map(|at| format!(", line {}", line_index(&text, at) + 1));
            Error::Message(format!(
                "{}{}: {problem}",
                path.display(),
                line.unwrap_or_default()
            ))
        })
    }

    /// On failure, gives where in `text` the trouble is, and what it is.
    fn parse(text: &str) -> std::result::Result<Self, (Option<usize>, String)> {
        let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(line_index(text, at));
            if line.is_some_and(|line| line.contains(PASTED_PUNCTUATION)) {
                return (
                    Some(at),
                    "it has a non-breaking space or curly quotes; type the line again".into(),
                );
            }
            (
                error.span().map(|span| span.start),
                format!(
                    "this is not valid TOML: {}",
                    error.message().trim().replace('\n', "; ")
                ),
            )
        })?;
        let mut file = Self::default();
        for (key, value) in &entries {
            file.set(key.get_ref(), value)
                .map_err(|problem| (Some(key.span().start), problem))?;
        }
        if file.nodes.is_empty() {
            return Err((
                None,
                "it lists no nodes; add a line such as nodes = [\"/disk1/node\", \"/disk2/node\"]"
                    .into(),
            ));
        }
        Ok(file)
    }

    fn set(&mut self, key: &str, value: &Value) -> std::result::Result<(), String> {
        let count = || {
            value
                .as_integer()
                .and_then(|count| usize::try_from(count).ok())
        };
        let count = || {
            count().ok_or_else(|| {
                format!("{key} cannot be {value}; use a whole number of nodes, without quotes")
            })
        };
        match (key, value) {
            ("data", _) => self.data = Some(count()?),
            ("parity", _) => self.parity = Some(count()?),
            ("nodes", _) => self.nodes = paths(key, value)?,
            ("spares", _) => self.spares = paths(key, value)?,
            ("credentials", Value::String(path)) if !path.is_empty() => {
                self.credentials = Some(path.clone())
            }
            ("credentials", _) => {
                return Err(
                    "credentials must be the path of the pool's mount.pem, in quotes".into(),
                );
            }
            _ if KEY_SETTINGS.contains(&key) => self.set_key_source(key, value)?,
            ("on_event", _) if !value.is_str() => {
                return Err("on_event must be one shell command, in quotes".into());
            }
            (_, Value::String(text)) if SETTING_KEYS.contains(&key) => {
                self.settings.set(key, text)?
            }
            _ if SETTING_KEYS.contains(&key) => self.settings.set(key, &value.to_string())?,
            _ => {
                return Err(format!(
                    "there is no key {key:?}; the keys are data, parity, nodes, spares, credentials, {}, {}",
                    KEY_SETTINGS.join(", "),
                    SETTING_KEYS.join(", ")
                ));
            }
        }
        Ok(())
    }

    fn set_key_source(&mut self, key: &str, value: &Value) -> std::result::Result<(), String> {
        let text = value.as_str().ok_or(format!("{key} must be in quotes"))?;
        match KeySource::from_setting(key, text) {
            None => {}
            Some(_) if self.key.is_some() => {
                return Err("both key_file and key_command are set; remove one".into());
            }
            Some(KeySource::File(_)) => self.key = Some(KeySource::File(path(text)?.into())),
            command => self.key = command,
        }
        Ok(())
    }
}

/// The line, counted from 0, that the byte `at` is in.
fn line_index(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|byte| *byte == b'\n').count()
}

pub(super) fn read_text(path: &Path) -> Result<String> {
    text_of(path, &read_bytes(path)?)
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(Error::on("read", path))?;
    file.take(MAX_FILE_BYTES)
        .read_to_end(&mut bytes)
        .map_err(Error::on("read", path))?;
    Ok(bytes)
}

fn text_of(path: &Path, bytes: &[u8]) -> Result<String> {
    match decode_text(bytes).filter(|_| (bytes.len() as u64) < MAX_FILE_BYTES) {
        Some(text) => Ok(text),
        None => fail!(
            "{} is not a pool file in UTF-8; save it as UTF-8 text",
            path.display()
        ),
    }
}

fn paths(key: &str, value: &Value) -> std::result::Result<Vec<String>, String> {
    let wrong = || {
        format!(
            "{key} must be a list of paths in quotes, such as [\"/disk1/node\", \"/disk2/node\"]"
        )
    };
    let item = |item: &Value| {
        path(
            item.as_str()
                .filter(|it| !it.is_empty())
                .ok_or_else(wrong)?,
        )
    };
    let items = value.as_array().ok_or_else(wrong)?;
    items.iter().map(item).collect()
}

fn path(path: &str) -> std::result::Result<String, String> {
    if path.starts_with('~') {
        Err(format!(
            "{path:?} would not be expanded; write the home directory in full"
        ))
    } else if path.trim() != path {
        Err(format!("{path:?} begins or ends with a space; remove it"))
    } else {
        Ok(path.to_owned())
    }
}

/// UTF-8, or whatever a byte-order mark says.
pub(super) fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks() {
        (units, []) => char::decode_utf16(units.iter().copied().map(unit))
            .map(|c| c.ok())
            .collect(),
        _ => None,
    };
    let text: Option<String> = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str =
        "data = 1\nparity = 1\nnodes = [\n  \"a\",\n  \"b\",\n]\nheal_rate = \"2 MiB\"\n";

    fn problem(text: &str) -> String {
        PoolFile::parse(text).unwrap_err().1
    }

    #[test]
    fn a_file_saved_on_windows_means_the_same() {
        let expected = PoolFile::parse(PLAIN).unwrap();
        assert_eq!(
            (&expected.nodes[1][..], expected.settings.heal_rate),
            ("b", Some(2 << 20))
        );
        let marked = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n"));
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [marked.as_bytes(), &utf16] {
            assert_eq!(
                PoolFile::parse(&decode_text(bytes).unwrap()).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn the_example_shows_the_defaults() {
        let example = PoolFile::parse(include_str!("../../config.example.toml")).unwrap();
        assert_eq!(
            (example.data, example.parity, example.nodes.len()),
            (Some(10), Some(4), 14)
        );
        assert_eq!(example.settings, Settings::default());
    }

    #[test]
    fn a_settings_value_may_be_in_any_letter_case() {
        let settings = |key: &str, value: &str| {
            let text = format!("nodes = [\"a\"]\n{key} = \"{value}\"");
            PoolFile::parse(&text).unwrap().settings
        };
        for (key, value) in [
            ("heal_scheme", "Cheapest"),
            ("heal_rate", "50 MiB/s"),
            ("scrub_rate", "Unlimited"),
            ("scrub_interval", "Never"),
            ("scrub_interval", "2 Weeks"),
            ("spare_after", "1h 30Min"),
            ("metrics_listen", "Off"),
            ("metrics_listen", "LocalHost:9633"),
        ] {
            let expected = settings(key, &value.to_lowercase());
            assert_eq!(settings(key, value), expected);
            assert_eq!(settings(key, &value.to_uppercase()), expected);
        }
        assert_eq!(
            settings("scrub_interval", "1M"),
            settings("scrub_interval", "1month")
        );
        assert_eq!(settings("on_event", "Mail").on_event.unwrap(), "Mail");
    }

    #[test]
    fn a_mistake_is_named_with_its_fix() {
        assert!(
            problem("partiy = 4")
                .starts_with("there is no key \"partiy\"; the keys are data, parity")
        );
        assert!(problem("data = \"10\"").contains("without quotes"));
        assert!(problem("nodes = [\"~/a\"]").contains("home directory in full"));
        assert!(problem("heal_rate = 50").contains("such as \"50 MiB\""));
        assert!(problem("data\u{a0}= 3").contains("non-breaking space"));
        assert!(problem("data = 3").contains("lists no nodes"));
    }
}
