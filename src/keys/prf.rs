//! The MIKEY PRF with HMAC-SHA-256 (RFC 3830 4.1.2 and 4.1.3, RFC 6043 6.1).

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::{CsId, CsbId, MasterKey, Secret};

const TEK: u32 = 0x2AD0_1C64;
const SALTING_KEY: u32 = 0x39A2_C14B;
const ENVELOPE_KEY: u32 = 0x1505_33E1;
const ENVELOPE_SALT: u32 = 0x29B8_8916;

pub(super) type HmacSha256 = Hmac<Sha256>;

pub(super) fn keyed<const N: usize>(key: &Secret<N>) -> HmacSha256 {
    HmacSha256::new_from_slice(key.expose()).expect("HMAC takes a key of any length")
}

pub(super) fn master_key(tgk: &Secret<16>, cs: CsId, csb: CsbId, rand: &[u8]) -> MasterKey {
    derive([TEK, SALTING_KEY], tgk, cs, csb, rand)
}

/// RFC 3830 4.1.4, which has `FF` in place of a CS-ID.
pub(super) fn envelope_key(tgk: &Secret<16>, csb: CsbId, rand: &[u8]) -> MasterKey {
    derive([ENVELOPE_KEY, ENVELOPE_SALT], tgk, CsId(0xff), csb, rand)
}

/// The key and both outputs are shorter than one PRF block, so one round of each is enough.
fn derive([key, salt]: [u32; 2], tgk: &Secret<16>, cs: CsId, csb: CsbId, rand: &[u8]) -> MasterKey {
    let keyed = keyed(tgk);
    let block = |constant: u32| -> [u8; 32] {
        let with_label = |mac: HmacSha256| {
            mac.chain_update(constant.to_be_bytes())
                .chain_update([cs.0])
                .chain_update(csb.0.to_be_bytes())
                .chain_update(rand)
                .finalize()
        };
        let a1 = with_label(keyed.clone());
        with_label(keyed.clone().chain_update(a1.as_bytes()))
            .into_bytes()
            .into()
    };
    MasterKey {
        key: Secret::leading(block(key)),
        salt: Secret::leading(block(salt)),
    }
}
