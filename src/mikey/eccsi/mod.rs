//! ECCSI signatures on P-256 with SHA-256 (RFC 6507).

#[cfg(test)]
mod tests;

use std::{fmt, str::FromStr};

use p256::{
    AffinePoint, FieldBytes, ProjectivePoint, Scalar,
    elliptic_curve::{
        Field, Group, PrimeField,
        ops::{LinearCombination, Reduce},
        point::AffineCoordinates,
    },
};
use rand::CryptoRng;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{KeyError, random_secret};
use crate::keys::{Secret, decode_hex};

/// r, s and the signer's PVT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub [u8; 129]);

/// The KMS public authentication key, KPAK.
#[derive(Clone, Copy, PartialEq)]
pub struct PubAuthKey(AffinePoint);

impl PubAuthKey {
    /// Reads an uncompressed point. [`str::parse`] reads the same from hex.
    pub fn from_octets(octets: &[u8]) -> Result<Self, KeyError> {
        decode_point(octets)
            .map(Self)
            .ok_or(KeyError::NotOnCurve("PubAuthKey"))
    }

    /// The uncompressed point.
    pub fn octets(&self) -> [u8; 65] {
        encode_point(&self.0)
    }

    /// Section 5.2.2. Every input is public, so the time may vary.
    pub(crate) fn verify(&self, identifier: &[u8], message: &[u8], signature: &Signature) -> bool {
        let (r, rest) = signature.0.split_at(32);
        let (s, pvt) = rest.split_at(32);
        let (Some(r), Some(s), Some(token)) = (field_bytes(r), decode_scalar(s), decode_point(pvt))
        else {
            return false;
        };
        let hs = self.hs(identifier, pvt);
        // J = [s]([HE]G + [r]([HS]PVT + KPAK)), multiplied out so that the doublings are shared.
        let sr = s * Scalar::reduce(&r);
        let j = ProjectivePoint::lincomb_vartime(&[
            (ProjectivePoint::GENERATOR, s * he(&hs, &r, message)),
            (token.into(), sr * Scalar::reduce(&hs)),
            (self.0.into(), sr),
        ]);
        !bool::from(j.is_identity()) && r != FieldBytes::default() && j.to_affine().x() == r
    }

    fn hs(&self, identifier: &[u8], pvt: &[u8]) -> FieldBytes {
        Sha256::new_with_prefix(encode_point(&AffinePoint::GENERATOR))
            .chain_update(self.octets())
            .chain_update(identifier)
            .chain_update(pvt)
            .finalize()
    }
}

impl FromStr for PubAuthKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let octets = decode_hex::<65>(text).map_err(|error| KeyError::Hex("PubAuthKey", error))?;
        Self::from_octets(&*octets)
    }
}

impl fmt::Debug for PubAuthKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.octets()))
    }
}

/// A validated SSK and PVT.
pub(crate) struct Signer {
    ssk: Zeroizing<Scalar>,
    pvt: [u8; 65],
    hs: FieldBytes,
}

impl Signer {
    /// Section 5.1.2.
    pub(super) fn new(
        kpak: &PubAuthKey,
        identifier: &[u8],
        ssk: &Secret<32>,
        pvt: &[u8; 65],
    ) -> Result<Self, KeyError> {
        let token = decode_point(pvt).ok_or(KeyError::NotOnCurve("UserPubTokenPVT"))?;
        let ssk = secret_scalar(ssk).ok_or(KeyError::OutOfRange("UserSigningKeySSK"))?;
        let hs = kpak.hs(identifier, pvt);
        if times_generator(&ssk) != (token * Scalar::reduce(&hs) + kpak.0).to_affine() {
            return Err(KeyError::NotIssued("UserSigningKeySSK"));
        }
        Ok(Self { ssk, pvt: *pvt, hs })
    }

    /// Section 5.2.1. One j used for two messages gives the SSK away, so j depends on the key and
    /// the message too, in case the generator repeats itself.
    pub(crate) fn sign(&self, message: &[u8], rng: &mut impl CryptoRng) -> Signature {
        loop {
            let seed = Sha256::new_with_prefix(Zeroizing::new(self.ssk.to_repr()))
                .chain_update(random_secret::<32>(rng).expose())
                .chain_update(message)
                .finalize();
            let j = secret_scalar(&Secret::new(seed.into()));
            if let Some(signature) = j.and_then(|j| self.sign_with(message, &j)) {
                return signature;
            }
        }
    }

    fn sign_with(&self, message: &[u8], j: &Scalar) -> Option<Signature> {
        let r = times_generator(j).x();
        let divisor = Zeroizing::new(he(&self.hs, &r, message) + Scalar::reduce(&r) * *self.ssk);
        let s = divisor.invert().into_option()? * j;
        let octets = [&r[..], &s.to_repr(), &self.pvt].concat();
        octets.try_into().ok().map(Signature)
    }
}

/// The KMS secret authentication key, KSAK.
#[derive(Clone)]
pub(super) struct MasterSecret(Zeroizing<Scalar>);

impl MasterSecret {
    pub(super) fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(random_scalar(rng))
    }

    pub(super) fn from_octets(octets: &Secret<32>) -> Result<Self, KeyError> {
        secret_scalar(octets)
            .map(Self)
            .ok_or(KeyError::OutOfRange("the ECCSI master secret"))
    }

    pub(super) fn octets(&self) -> Secret<32> {
        Secret::new(self.0.to_repr().into())
    }

    pub(super) fn public_key(&self) -> PubAuthKey {
        PubAuthKey(times_generator(&self.0))
    }

    /// An SSK and its PVT (section 5.1.1).
    pub(super) fn issue(
        &self,
        identifier: &[u8],
        rng: &mut impl CryptoRng,
    ) -> (Secret<32>, [u8; 65]) {
        loop {
            if let Some(pair) = self.issue_with(identifier, &random_scalar(rng)) {
                return pair;
            }
        }
    }

    fn issue_with(&self, identifier: &[u8], v: &Scalar) -> Option<(Secret<32>, [u8; 65])> {
        let pvt = encode_point(&times_generator(v));
        let hs = Scalar::reduce(&self.public_key().hs(identifier, &pvt));
        let ssk = Zeroizing::new(*self.0 + hs * v);
        let usable = !(ssk.is_zero() | hs.is_zero());
        bool::from(usable).then(|| (Secret::new(ssk.to_repr().into()), pvt))
    }
}

impl fmt::Debug for MasterSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.octets().fmt(f)
    }
}

fn he(hs: &FieldBytes, r: &FieldBytes, message: &[u8]) -> Scalar {
    let hash = Sha256::new_with_prefix(hs).chain_update(r);
    Scalar::reduce(&hash.chain_update(message).finalize())
}

fn times_generator(scalar: &Scalar) -> AffinePoint {
    ProjectivePoint::mul_by_generator(scalar).to_affine()
}

fn random_scalar(rng: &mut impl CryptoRng) -> Zeroizing<Scalar> {
    loop {
        if let Some(scalar) = secret_scalar(&random_secret(rng)) {
            return scalar;
        }
    }
}

fn secret_scalar(octets: &Secret<32>) -> Option<Zeroizing<Scalar>> {
    decode_scalar(octets.expose()).map(Zeroizing::new)
}

/// Takes 1 to q - 1.
fn decode_scalar(octets: &[u8]) -> Option<Scalar> {
    let scalar = Scalar::from_repr(field_bytes(octets)?).into_option()?;
    bool::from(!scalar.is_zero()).then_some(scalar)
}

/// The curve has prime order, so a point on it needs no other check.
fn decode_point(octets: &[u8]) -> Option<AffinePoint> {
    let (x, y) = octets.strip_prefix(&[4])?.split_at_checked(32)?;
    AffinePoint::from_coordinates(&field_bytes(x)?, &field_bytes(y)?).into_option()
}

fn encode_point(point: &AffinePoint) -> [u8; 65] {
    let mut octets = [4; 65];
    octets[1..33].copy_from_slice(&point.x());
    octets[33..].copy_from_slice(&point.y());
    octets
}

fn field_bytes(octets: &[u8]) -> Option<FieldBytes> {
    octets.try_into().ok()
}
