//! The master key, and the secrets that it is wrapped under.

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
use zeroize::Zeroizing;

use super::{decrypt, encrypt};
use crate::format::{KEY_BYTES, PoolId, Salt, Stretching, WrappedKey};

/// RFC 9106's choice for where memory is scarce. The simulation cannot afford it.
const STRETCHING: Stretching = Stretching {
    memory_kib: if cfg!(test) { 32 } else { 64 << 10 },
    passes: 3,
    lanes: 4,
};
/// Each wrapping has a salt, and so a key, of its own.
const WRAPPING_NONCE: u64 = 0;

type Result<T> = std::result::Result<T, StretchError>;

/// A passphrase, or what a key file holds.
pub(crate) struct Secret(pub Zeroizing<Vec<u8>>);

/// Why a secret could not be stretched. That says nothing about whether the secret is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StretchError {
    #[error("that takes {} MiB of memory, and there is too little; free some, and try again", .kib.div_ceil(1 << 10))]
    OutOfMemory { kib: u32 },
    #[error(
        "it is stored with a cost that this release does not accept; use another key, or disconnect any node that you do not trust"
    )]
    UnsupportedCost,
}

/// Drawn at random when a pool is created. It never changes.
pub(crate) struct MasterKey(Zeroizing<[u8; KEY_BYTES]>);

impl MasterKey {
    pub fn new(random: [u8; KEY_BYTES]) -> Self {
        Self(random.into())
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &*self.0
    }

    /// `salt` must be drawn at random.
    pub fn wrap(&self, pool: PoolId, secret: &Secret, salt: Salt) -> Result<WrappedKey> {
        let wrapping = stretch(pool, secret, salt, STRETCHING)?;
        let mut key = *self.0;
        let tag = encrypt(&wrapping, WRAPPING_NONCE, &mut key);
        Ok(WrappedKey {
            stretching: STRETCHING,
            salt,
            key,
            tag,
        })
    }

    /// `None` if `secret` was tried, and is not the one that the key was wrapped under.
    pub fn unwrap(pool: PoolId, secret: &Secret, wrapped: &WrappedKey) -> Result<Option<Self>> {
        let wrapping = stretch(pool, secret, wrapped.salt, wrapped.stretching)?;
        let mut master = Self::new(wrapped.key);
        Ok(decrypt(&wrapping, WRAPPING_NONCE, &mut *master.0, wrapped.tag).map(|()| master))
    }
}

fn stretch(pool: PoolId, secret: &Secret, salt: Salt, cost: Stretching) -> Result<LessSafeKey> {
    if !cost.is_affordable() {
        return Err(StretchError::UnsupportedCost);
    }
    let explain = |error| match error {
        argon2::Error::OutOfMemory => StretchError::OutOfMemory {
            kib: cost.memory_kib,
        },
        _ => StretchError::UnsupportedCost,
    };
    let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, None).map_err(explain)?;
    let mut key = Zeroizing::new([0; KEY_BYTES]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(&secret.0, &[salt.0, pool.0].concat(), &mut *key)
        .map_err(explain)?;
    let key = UnboundKey::new(&AES_256_GCM, &*key).expect("the key is as long as AES-256 needs");
    Ok(LessSafeKey::new(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_secret_unwraps_a_key_and_only_in_its_own_pool() {
        let [pool, other_pool] = [1, 2].map(|byte| PoolId([byte; 16]));
        let [right, wrong] = ["right", "wrong"].map(|text| Secret(Vec::from(text).into()));
        let master = MasterKey::new([5; 32]);
        let wrapped = master.wrap(pool, &right, Salt([3; 16])).unwrap();
        assert_ne!(wrapped.key, [5; 32]);
        let unwrap = |pool, secret| MasterKey::unwrap(pool, secret, &wrapped).unwrap();
        assert_eq!(unwrap(pool, &right).unwrap().bytes(), [5; 32]);
        assert!(unwrap(pool, &wrong).is_none());
        assert!(unwrap(other_pool, &right).is_none());
    }

    #[test]
    fn a_key_with_an_impossible_cost_is_not_tried_and_the_secret_is_not_called_wrong() {
        let pool = PoolId([1; 16]);
        let secret = Secret(Vec::from("right").into());
        let wrapped = MasterKey::new([5; 32]).wrap(pool, &secret, Salt([3; 16]));
        let mut wrapped = wrapped.unwrap();
        // The first would take 4 TiB, and Argon2 is not defined for the second.
        for memory_kib in [u32::MAX, 0] {
            wrapped.stretching.memory_kib = memory_kib;
            let error = MasterKey::unwrap(pool, &secret, &wrapped).err();
            assert_eq!(error, Some(StretchError::UnsupportedCost));
        }
    }
}
