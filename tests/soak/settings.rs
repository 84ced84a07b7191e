//! What a run is asked to do, which `scripts/soak.sh` passes in the environment.

use std::fmt;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

const SECONDS_IN_CI: u64 = 15;

pub struct Settings {
    /// For how long the operator begins new acts.
    pub duration: Duration,
    seed: u64,
    pool: String,
    /// The lines of the pool file that make it that kind of pool.
    pub pool_lines: &'static str,
}

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| {
        (text.parse()).unwrap_or_else(|_| panic!("{variable} is {text:?}; give a whole number"))
    })
}

impl Settings {
    pub fn from_environment() -> Self {
        let pool = std::env::var("MENDFS_SOAK_POOL").unwrap_or("both".into());
        let pool_lines = match &*pool {
            "plain" => "",
            "compressed" => "compression = 'zstd'",
            "encrypted" => "key_file = 'key'",
            "both" => "compression = 'zstd'\nkey_file = 'key'",
            _ => panic!("MENDFS_SOAK_POOL is {pool:?}; give plain, compressed, encrypted or both"),
        };
        Self {
            duration: Duration::from_secs(number("MENDFS_SOAK_SECONDS", SECONDS_IN_CI)),
            seed: number("MENDFS_SOAK_SEED", 1),
            pool,
            pool_lines,
        }
    }

    /// Each thread draws from a `stream` of its own, so that no other takes its numbers.
    pub fn rng(&self, stream: u64) -> SmallRng {
        SmallRng::seed_from_u64(self.seed.rotate_left(8) ^ stream)
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, pool, .. } = self;
        let seconds = self.duration.as_secs();
        write!(
            f,
            "seed {seed}; to run it again: scripts/soak.sh {seconds} {seed} {pool}"
        )
    }
}
