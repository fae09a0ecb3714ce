//! Points of the SAKKE curve.

use crypto_bigint::{Choice, CtAssign, CtEq, CtLt, U1024};
use zeroize::DefaultIsZeroes;

use super::{
    comb::Group,
    parameters::{Fp, GENERATOR_X, GENERATOR_Y},
};

pub(super) const POINT_OCTETS: usize = 257;

/// A point that is on the curve, though not always in the subgroup of order q.
#[derive(Clone, Copy, Default)]
pub(super) struct Affine {
    pub x: Fp,
    pub y: Fp,
}

impl DefaultIsZeroes for Affine {}

impl Affine {
    pub(super) const GENERATOR: Self = Self {
        x: GENERATOR_X,
        y: GENERATOR_Y,
    };

    /// Takes only the uncompressed form, with both coordinates below p (RFC 6508 4).
    pub(super) fn decode(octets: &[u8]) -> Option<Self> {
        let ([x, y], []) = octets.strip_prefix(&[4])?.as_chunks::<128>() else {
            return None;
        };
        let (x, y) = (U1024::from_be_slice(x), U1024::from_be_slice(y));
        let reduced = x.ct_lt(&Fp::MODULUS) & y.ct_lt(&Fp::MODULUS);
        let (x, y) = (Fp::new(&x), Fp::new(&y));
        let on_curve = y.square().ct_eq(&(x.square() * x - triple(x)));
        (reduced & on_curve).to_bool().then_some(Self { x, y })
    }

    pub(super) fn encode(&self) -> [u8; POINT_OCTETS] {
        let mut octets = [4; POINT_OCTETS];
        octets[1..129].copy_from_slice(&self.x.retrieve().to_be_bytes());
        octets[129..].copy_from_slice(&self.y.retrieve().to_be_bytes());
        octets
    }

    pub(super) fn negated(&self) -> Self {
        Self {
            x: self.x,
            y: -self.y,
        }
    }
}

/// The point (x/z, y/z).
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub x: Fp,
    pub y: Fp,
    pub z: Fp,
}

impl From<Affine> for Point {
    fn from(Affine { x, y }: Affine) -> Self {
        Self { x, y, z: Fp::ONE }
    }
}

impl Point {
    /// The identity becomes (0, 0), which has order 2 and so passes no later check.
    pub(super) fn to_affine(self) -> Affine {
        let inverse = self.z.invert().unwrap_or(Fp::ZERO);
        Affine {
            x: self.x * inverse,
            y: self.y * inverse,
        }
    }

    pub(super) fn is_identity(&self) -> bool {
        (self.z.ct_eq(&Fp::ZERO) & !self.y.ct_eq(&Fp::ZERO)).to_bool()
    }

    pub(super) fn equals(&self, other: &Affine) -> bool {
        let same = self.x.ct_eq(&(other.x * self.z)) & self.y.ct_eq(&(other.y * self.z));
        (same & !self.z.ct_eq(&Fp::ZERO)).to_bool()
    }
}

impl Group for Point {
    const IDENTITY: Self = Self {
        x: Fp::ZERO,
        y: Fp::ONE,
        z: Fp::ZERO,
    };

    /// The addition law of Renes, Costello and Batina for a = -3 and b = 0. It has no exception
    /// inside the subgroup. Two points that differ by one of order 2 give (0, 0, 0), which every
    /// later sum keeps and which equals nothing.
    fn combine(&self, other: &Self) -> Self {
        let (xx, yy, zz) = (self.x * other.x, self.y * other.y, self.z * other.z);
        let xy = (self.x + self.y) * (other.x + other.y) - xx - yy;
        let yz = (self.y + self.z) * (other.y + other.z) - yy - zz;
        let xz3 = triple((self.x + self.z) * (other.x + other.z) - xx - zz);
        let (sum, difference) = (yy + xz3, yy - xz3);
        let (s, t) = (triple(xx + triple(zz)), triple(xx - zz));
        Self {
            x: xy * sum + yz * s,
            y: sum * difference - s * t,
            z: yz * difference + xy * t,
        }
    }

    fn assign_if(&mut self, other: &Self, choice: Choice) {
        self.x.ct_assign(&other.x, choice);
        self.y.ct_assign(&other.y, choice);
        self.z.ct_assign(&other.z, choice);
    }
}

pub(super) fn triple(value: Fp) -> Fp {
    value.double() + value
}
