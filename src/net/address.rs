//! Where a server listens, as a pool file gives it.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_HOST_LEN: usize = 253;

/// `HOST:PORT`, where the host is a name, an IPv4 address, or an IPv6 address in brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(String);

impl Address {
    /// Whether `text` is meant as an address rather than a path, however badly it is written.
    /// Taking a mistyped address for a directory would put that node on the wrong host.
    pub fn is_meant_by(text: &str) -> bool {
        let is_bare_ip = text.parse::<std::net::IpAddr>().is_ok();
        is_bare_ip
            || text
                .split('/')
                .next()
                .is_some_and(|first| first.contains(':'))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host = |host: &str| match host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
            None => {
                let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
                (1..=MAX_HOST_LEN).contains(&host.len()) && host.bytes().all(allowed)
            }
        };
        match text
            .rsplit_once(':')
            .map(|(host, port)| (host, port.parse::<u16>()))
        {
            Some((host, Ok(port @ 1..))) if is_host(host) => {
                Ok(Self(format!("{}:{port}", host.to_ascii_lowercase())))
            }
            _ => Err(format!(
                "{text:?} is not an address; write HOST:PORT or [IPV6]:PORT, or begin a directory's name with ./"
            )),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_address_is_refused_rather_than_taken_for_a_directory() {
        for good in ["nas-1.example:7410", "127.0.0.1:1", "[::1]:65535"] {
            assert!(Address::is_meant_by(good));
            assert_eq!(good.parse::<Address>().unwrap().as_str(), good);
        }
        for bad in [
            "nas:",
            ":7410",
            "nas:0",
            "nas:70000",
            "::1:7410",
            "127.0.0.1",
            "nas:/disk",
            "tcp://nas:1",
        ] {
            assert!(Address::is_meant_by(bad), "{bad}");
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
        for path in ["node-00", "./nas:7410", "/dev/by-path/pci-0000:00"] {
            assert!(!Address::is_meant_by(path), "{path}");
        }
    }
}
