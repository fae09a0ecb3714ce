//! The 3GPP key derivation function (TS 33.220 B.2) and its uses in TS 33.180 annex F.

use hmac::Mac;

use super::{CsbId, KeyId, Secret, prf::keyed};

const FC_USER_SALT: u8 = 0x50;
const FC_PAYLOAD: u8 = 0x53;
const FC_REGROUP: u8 = 0x54;

/// The 28 least significant bits of the output (F.1.3).
pub(super) fn user_salt(gmk: &Secret<16>, user: &str) -> u32 {
    let &[.., a, b, c, d] = kdf(gmk, FC_USER_SALT, &[user.as_bytes()]).expose();
    u32::from_be_bytes([a, b, c, d]) & 0x0fff_ffff
}

/// The 128 least significant bits of the output. That the GMK keys the KDF is unconfirmed.
pub(super) fn regroup_key(
    gmk: &Secret<16>,
    gmk_id: KeyId,
    seed: &Secret<16>,
    group: &str,
) -> Secret<16> {
    let parameters: [&[u8]; 4] = [
        gmk.expose(),
        seed.expose(),
        &gmk_id.0.to_be_bytes(),
        group.as_bytes(),
    ];
    low_half(&kdf(gmk, FC_REGROUP, &parameters))
}

/// The DPCK (F.1.5).
pub(super) fn payload_key(dppk: &Secret<16>, id: CsbId) -> Secret<16> {
    low_half(&kdf(dppk, FC_PAYLOAD, &[&id.0.to_be_bytes()]))
}

fn low_half(output: &Secret<32>) -> Secret<16> {
    Secret::new(std::array::from_fn(|i| output.expose()[16 + i]))
}

/// The two keys that come from an XPK, by their FC values (F.1.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum XmlKeyUse {
    Confidentiality = 0x51,
    Integrity = 0x52,
}

/// As many of the least significant bits of the output as the XPK has.
pub(crate) fn xml_key<const N: usize>(
    xpk: &Secret<N>,
    id: KeyId,
    user: &str,
    usage: XmlKeyUse,
) -> Secret<N> {
    const { assert!(N <= 32) };
    let output = kdf(xpk, usage as u8, &[user.as_bytes(), &id.0.to_be_bytes()]);
    Secret::new(std::array::from_fn(|i| output.expose()[32 - N + i]))
}

fn kdf<const N: usize>(key: &Secret<N>, function: u8, parameters: &[&[u8]]) -> Secret<32> {
    let mut mac = keyed(key).chain_update([function]);
    for parameter in parameters {
        mac.update(parameter);
        mac.update(&(parameter.len() as u16).to_be_bytes());
    }
    Secret::new(mac.finalize().into_bytes().into())
}
