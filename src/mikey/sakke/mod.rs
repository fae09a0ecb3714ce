//! SAKKE key encapsulation (RFC 6508) with parameter set 1.
//!
//! No branch or memory address depends on a secret, except through a check's final verdict.

mod comb;
mod curve;
mod pairing;
mod parameters;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    str::FromStr,
    sync::{Arc, LazyLock, OnceLock},
};

use crypto_bigint::{CtEq, CtGt, CtLt, U1024};
use rand::CryptoRng;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use self::{
    comb::{Comb, Group},
    curve::{Affine, POINT_OCTETS, Point},
    pairing::{MillerLines, Paired},
    parameters::{Fq, PAIRED_GENERATOR, Q},
};
use super::{KeyError, random_secret};
use crate::keys::{Secret, decode_hex};

static GENERATOR: LazyLock<Comb<Point>> = LazyLock::new(|| Comb::new(Affine::GENERATOR.into()));
static G: LazyLock<Comb<Paired>> =
    LazyLock::new(|| Comb::new(Paired::from_ratio(PAIRED_GENERATOR)));

/// The point R, then the masked key H.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encapsulated(pub [u8; POINT_OCTETS + 16]);

/// The KMS public key Z, with a table of about 100 KiB that clones share.
#[derive(Clone)]
pub struct PubEncKey(Arc<(Affine, Comb<Point>)>);

impl PubEncKey {
    /// Reads an uncompressed point. [`str::parse`] reads the same from hex.
    pub fn from_octets(octets: &[u8]) -> Result<Self, KeyError> {
        let key = Self::new(Affine::decode(octets).ok_or(KeyError::NotOnCurve("PubEncKey"))?);
        if !key.multiples().power(&Q).is_identity() {
            return Err(KeyError::OutsideSubgroup("PubEncKey"));
        }
        Ok(key)
    }

    /// The uncompressed point.
    pub fn octets(&self) -> [u8; POINT_OCTETS] {
        self.point().encode()
    }

    /// Section 6.2.1. R is computed as `[rb]P + [r]Z`, so that both bases are fixed.
    pub(crate) fn encapsulate(&self, identifier: &[u8], key: &Secret<16>) -> Encapsulated {
        let r = ephemeral(key, identifier);
        let rb = Zeroizing::new((*r * as_integer(identifier)).retrieve());
        let r = Zeroizing::new(r.retrieve());
        let point = GENERATOR.power(&rb).combine(&self.multiples().power(&r));
        let mut octets = [0; POINT_OCTETS + 16];
        octets[..POINT_OCTETS].copy_from_slice(&point.to_affine().encode());
        octets[POINT_OCTETS..].copy_from_slice(mask(key.expose(), &G.power(&r)).expose());
        Encapsulated(octets)
    }

    fn new(point: Affine) -> Self {
        Self(Arc::new((point, Comb::new(point.into()))))
    }

    fn point(&self) -> Affine {
        self.0.0
    }

    fn multiples(&self) -> &Comb<Point> {
        &self.0.1
    }
}

impl PartialEq for PubEncKey {
    fn eq(&self, other: &Self) -> bool {
        self.octets() == other.octets()
    }
}

impl FromStr for PubEncKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let octets = decode_hex::<POINT_OCTETS>(text);
        Self::from_octets(&*octets.map_err(|error| KeyError::Hex("PubEncKey", error))?)
    }
}

impl fmt::Debug for PubEncKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.octets()))
    }
}

/// A validated RSK.
pub(crate) struct Receiver {
    identifier: Vec<u8>,
    lines: MillerLines,
    /// `[b]P + Z`, of which every R sent to this receiver is a multiple.
    base: Affine,
    multiples: OnceLock<Comb<Point>>,
}

impl Receiver {
    /// Section 6.1.2.
    pub(super) fn new(
        kms: &PubEncKey,
        identifier: &[u8],
        rsk: &Secret<POINT_OCTETS>,
    ) -> Result<Self, KeyError> {
        const NAME: &str = "UserDecryptKey";
        let rsk = Zeroizing::new(Affine::decode(rsk.expose()).ok_or(KeyError::NotOnCurve(NAME))?);
        let lines = MillerLines::new(&rsk).ok_or(KeyError::OutsideSubgroup(NAME))?;
        let own = GENERATOR.power(&as_integer(identifier).retrieve());
        let base = own.combine(&kms.point().into()).to_affine();
        if !lines.pair(&base).ratio().ct_eq(&PAIRED_GENERATOR).to_bool() {
            return Err(KeyError::NotIssued(NAME));
        }
        Ok(Self {
            identifier: identifier.to_vec(),
            lines,
            base,
            multiples: OnceLock::new(),
        })
    }

    /// Section 6.2.2. The last check also proves that R is in the subgroup.
    pub(crate) fn decapsulate(&self, data: &Encapsulated) -> Option<Secret<16>> {
        let (point, masked) = data.0.split_last_chunk()?;
        let point = Affine::decode(point)?;
        let key = mask(masked, &self.lines.pair(&point));
        let r = Zeroizing::new(ephemeral(&key, &self.identifier).retrieve());
        let multiples = self.multiples.get_or_init(|| Comb::new(self.base.into()));
        multiples.power(&r).equals(&point).then_some(key)
    }
}

/// The KMS master secret z.
#[derive(Clone, Debug)]
pub(super) struct MasterSecret(Secret<128>);

impl MasterSecret {
    pub(super) fn generate(rng: &mut impl CryptoRng) -> Self {
        loop {
            if let Ok(secret) = Self::from_octets(&random_secret(rng)) {
                return secret;
            }
        }
    }

    /// Takes 2 to q - 1 (section 2.2).
    pub(super) fn from_octets(octets: &Secret<128>) -> Result<Self, KeyError> {
        let secret = Self(octets.clone());
        let z = secret.integer();
        let in_range = (z.ct_gt(&U1024::ONE) & z.ct_lt(&Q)).to_bool();
        in_range
            .then_some(secret)
            .ok_or(KeyError::OutOfRange("the SAKKE master secret"))
    }

    pub(super) fn octets(&self) -> Secret<128> {
        self.0.clone()
    }

    pub(super) fn public_key(&self) -> PubEncKey {
        PubEncKey::new(GENERATOR.power(&self.integer()).to_affine())
    }

    /// An RSK (section 6.1.1). The one identifier that equals -z gets a key that fails validation.
    pub(super) fn issue(&self, identifier: &[u8]) -> Secret<POINT_OCTETS> {
        let sum = Zeroizing::new(Fq::new(&self.integer()) + as_integer(identifier));
        let inverse = Zeroizing::new(sum.invert().unwrap_or(Fq::ZERO).retrieve());
        Secret::leading(GENERATOR.power(&inverse).to_affine().encode())
    }

    fn integer(&self) -> Zeroizing<U1024> {
        Zeroizing::new(U1024::from_be_slice(self.0.expose()))
    }
}

fn as_integer(identifier: &[u8]) -> Fq {
    const RADIX: Fq = Fq::new(&U1024::from_u16(256));
    identifier.iter().fold(Fq::ZERO, |high, &octet| {
        high * RADIX + Fq::new(&U1024::from_u8(octet))
    })
}

/// r, which binds R to the key and the receiver.
fn ephemeral(key: &Secret<16>, identifier: &[u8]) -> Zeroizing<Fq> {
    let hash = expand::<128>(Sha256::new_with_prefix(key.expose()).chain_update(identifier));
    Zeroizing::new(Fq::new(&U1024::from_be_slice(&*hash)))
}

/// Turns a key into H, and H into the key.
fn mask(octets: &[u8; 16], shared: &Paired) -> Secret<16> {
    let shared = Zeroizing::new(shared.ratio().retrieve());
    let hash = expand::<32>(Sha256::new_with_prefix(shared.to_be_bytes()));
    Secret::new(std::array::from_fn(|i| octets[i] ^ hash[16 + i]))
}

/// HashToIntegerRange (section 5.1), short of its final reduction.
fn expand<const N: usize>(input: Sha256) -> Zeroizing<[u8; N]> {
    let a = Secret::<32>::new(input.finalize().into());
    let mut h = [0; 32];
    let mut output = Zeroizing::new([0; N]);
    for block in output.as_chunks_mut::<32>().0 {
        h = Sha256::digest(h).into();
        let v = Sha256::new_with_prefix(h).chain_update(a.expose());
        *block = v.finalize().into();
    }
    output
}
