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

/// A passphrase, or what a key file holds.
pub(crate) struct Secret(pub Zeroizing<Vec<u8>>);

/// Drawn at random when a pool is created. It never changes.
pub(crate) struct MasterKey(Zeroizing<[u8; KEY_BYTES]>);

impl MasterKey {
    pub fn new(random: [u8; KEY_BYTES]) -> Self {
        Self(random.into())
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &*self.0
    }

    /// `salt` must be drawn at random. `None` if there is too little memory.
    pub fn wrap(&self, pool: PoolId, secret: &Secret, salt: Salt) -> Option<WrappedKey> {
        let wrapping = stretch(pool, secret, salt, STRETCHING)?;
        let mut key = *self.0;
        let tag = encrypt(&wrapping, WRAPPING_NONCE, &mut key);
        Some(WrappedKey {
            stretching: STRETCHING,
            salt,
            key,
            tag,
        })
    }

    /// `None` unless it was wrapped under `secret`.
    pub fn unwrap(pool: PoolId, secret: &Secret, wrapped: &WrappedKey) -> Option<Self> {
        let wrapping = stretch(pool, secret, wrapped.salt, wrapped.stretching)?;
        let mut master = Self::new(wrapped.key);
        decrypt(&wrapping, WRAPPING_NONCE, &mut *master.0, wrapped.tag).map(|()| master)
    }
}

fn stretch(pool: PoolId, secret: &Secret, salt: Salt, cost: Stretching) -> Option<LessSafeKey> {
    let cost = Some(cost).filter(Stretching::is_affordable)?;
    let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, None).ok()?;
    let mut key = Zeroizing::new([0; KEY_BYTES]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(&secret.0, &[salt.0, pool.0].concat(), &mut *key)
        .ok()?;
    Some(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &*key).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_secret_unwraps_a_key_and_only_in_its_own_pool() {
        let [pool, other_pool] = [1, 2].map(|byte| PoolId([byte; 16]));
        let [right, wrong] = ["right", "wrong"].map(|text| Secret(Vec::from(text).into()));
        let master = MasterKey::new([5; 32]);
        let mut wrapped = master.wrap(pool, &right, Salt([3; 16])).unwrap();
        assert_ne!(wrapped.key, [5; 32]);
        let unwrapped = MasterKey::unwrap(pool, &right, &wrapped).unwrap();
        assert_eq!(unwrapped.bytes(), [5; 32]);
        assert!(MasterKey::unwrap(pool, &wrong, &wrapped).is_none());
        assert!(MasterKey::unwrap(other_pool, &right, &wrapped).is_none());
        // It must not try to allocate 4 TiB.
        wrapped.stretching.memory_kib = u32::MAX;
        assert!(MasterKey::unwrap(pool, &right, &wrapped).is_none());
    }
}
