//! A URI encrypted into another URI, for attributes (TS 33.180 9.3.4.3).

use super::{
    Text, WorkingKey,
    cipher::{self, IV_LEN},
    element::decode_base64,
    write::base64,
};

pub(super) const DEFAULT_DOMAIN: &str = "mc1-encryption.3gppnetwork.org";
const ALGORITHM: &str = "128-aes-gcm";

/// Either sign is enough, so that damage to one does not pass the value off as a plain URI.
pub(super) fn is_encrypted(value: &str, domain: &str) -> bool {
    let host = value.rsplit_once('@').map(|(_, host)| host.trim());
    host.is_some_and(|host| host.eq_ignore_ascii_case(domain))
        || value.contains(";iv=") && value.contains(";key-id=")
}

pub(super) fn encrypt(key: &WorkingKey<16>, uri: &str, domain: &str) -> String {
    let sealed = cipher::seal(&key.secret, uri.as_bytes());
    let (iv, rest) = sealed.split_at(IV_LEN);
    let (rest, iv, id) = (base64(rest), base64(iv), &key.id);
    format!("sip:{rest};iv={iv};key-id={id};alg={ALGORITHM}@{domain}")
}

pub(super) fn decrypt(key: &WorkingKey<16>, value: &str) -> Option<Text> {
    let (scheme, rest) = value.trim().split_once(':')?;
    let (user, _domain) = rest.rsplit_once('@')?;
    let user = percent_encoding::percent_decode_str(user)
        .decode_utf8()
        .ok()?;
    let (ciphertext, parameters) = user.split_once(';')?;
    let parameter = |wanted: &str| {
        let mut pairs = parameters
            .split(';')
            .filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim())
    };
    let iv = decode_base64(parameter("iv")?)?;
    let as_expected = scheme.eq_ignore_ascii_case("sip")
        && parameter("alg")?.eq_ignore_ascii_case(ALGORITHM)
        && key.id.matches(parameter("key-id")?)
        && iv.len() == IV_LEN;
    if !as_expected {
        return None;
    }
    let plain = cipher::open(&key.secret, &[iv, decode_base64(ciphertext)?].concat())?;
    Some(Text::new(str::from_utf8(&plain).ok()?.into()))
}
