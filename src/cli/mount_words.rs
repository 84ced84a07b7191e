//! The words after `-o`, sorted into mount options and settings.

use crate::error::{Error, Result, fail};
use crate::fuse::{KNOWN_OPTIONS, MountOptions};
use crate::pool::{KEY_SETTINGS, KeySource, SETTING_KEYS, Settings};

/// What to do about a word that is neither an option nor a setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Unknown {
    #[default]
    Refuse,
    /// `mount -s`
    Skip,
}

pub(super) struct Words {
    options: Vec<String>,
    /// Keys and values.
    pub settings: Vec<(String, String)>,
    pub key: Option<KeySource>,
}

impl Words {
    pub fn sort(words: &[String], unknown: Unknown) -> Result<Self> {
        let mut options = Vec::new();
        let mut settings = Vec::new();
        let mut source = None;
        for word in words {
            match word.split_once('=') {
                Some((key, value)) if SETTING_KEYS.contains(&key) => {
                    settings.push((key.to_owned(), value.to_owned()))
                }
                Some((key, value)) if KEY_SETTINGS.contains(&key) => {
                    source = KeySource::from_setting(key, value)
                }
                _ if MountOptions::default().set(word) => options.push(word.clone()),
                // It may be the rest of that command, and so part of a secret.
                _ if matches!(source, Some(KeySource::Command(_))) => fail!(
                    "an unknown mount option follows key_command; if the command has a comma, put it in the pool file"
                ),
                _ if unknown == Unknown::Skip => log::warn!("skipping the mount option {word:?}"),
                _ => fail!(
                    "there is no mount option {word:?}; the options are {KNOWN_OPTIONS}, {}=…, {}=…",
                    KEY_SETTINGS.join("=…, "),
                    SETTING_KEYS.join("=…, ")
                ),
            }
        }
        Ok(Self {
            options,
            settings,
            key: source,
        })
    }

    /// For a new mount or view. Devices and set-id bits are off unless asked for, as is usual for FUSE.
    pub fn options(&self) -> MountOptions {
        let mut defaults = MountOptions::default();
        defaults.set("nodev");
        defaults.set("nosuid");
        self.options_over(defaults)
    }

    pub fn options_over(&self, mut options: MountOptions) -> MountOptions {
        for word in &self.options {
            options.set(word);
        }
        options
    }

    pub fn apply_settings(&self, settings: &mut Settings) -> Result<()> {
        let mut pairs = self.settings.iter();
        pairs.try_for_each(|(key, value)| settings.set(key, value).map_err(Error::Message))
    }
}
