//! The Tate-Lichtenbaum pairing (RFC 6508 3.2), with one argument fixed.
//!
//! The pairing is symmetric, so the Miller loop can walk the multiples of the receiver's key
//! instead of those of the sender's point. Its lines are then the same for every message.

use std::{cmp::Ordering, sync::LazyLock};

use crypto_bigint::{Choice, CtAssign, U1024};
use zeroize::{DefaultIsZeroes, Zeroizing};

use super::{
    comb::Group,
    curve::{Affine, Point, triple},
    parameters::{Fp, Q},
};

/// An element of PF_p: `real + i * imaginary`, up to a factor in F_p (RFC 6508 2.1).
#[derive(Clone, Copy)]
pub(super) struct Paired {
    real: Fp,
    imaginary: Fp,
}

impl Paired {
    pub(super) fn from_ratio(imaginary: Fp) -> Self {
        Self {
            real: Fp::ONE,
            imaginary,
        }
    }

    /// The one field element by which the RFC represents this value.
    pub(super) fn ratio(&self) -> Fp {
        self.imaginary * self.real.invert().unwrap_or(Fp::ZERO)
    }

    fn square(&self) -> Self {
        Self {
            real: (self.real + self.imaginary) * (self.real - self.imaginary),
            imaginary: (self.real * self.imaginary).double(),
        }
    }
}

impl Group for Paired {
    const IDENTITY: Self = Self {
        real: Fp::ONE,
        imaginary: Fp::ZERO,
    };

    fn combine(&self, other: &Self) -> Self {
        let (reals, imaginaries) = (self.real * other.real, self.imaginary * other.imaginary);
        let all = (self.real + self.imaginary) * (other.real + other.imaginary);
        Self {
            real: reals - imaginaries,
            imaginary: all - reals - imaginaries,
        }
    }

    fn assign_if(&mut self, other: &Self, choice: Choice) {
        self.real.ct_assign(&other.real, choice);
        self.imaginary.ct_assign(&other.imaginary, choice);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Double,
    Add,
    Subtract,
}

/// The way from 1 to q - 1 in non-adjacent form, which has a third fewer additions than binary.
static STEPS: LazyLock<Vec<Step>> = LazyLock::new(|| {
    let once = Q.wrapping_sub(&U1024::ONE);
    let thrice = once.wrapping_add(&once).wrapping_add(&once);
    let mut steps = Vec::new();
    for bit in (1..thrice.bit_width() - 1).rev() {
        steps.push(Step::Double);
        match thrice.bit_vartime(bit).cmp(&once.bit_vartime(bit)) {
            Ordering::Greater => steps.push(Step::Add),
            Ordering::Less => steps.push(Step::Subtract),
            Ordering::Equal => {}
        }
    }
    steps
});

/// At the image of (x, y) under the distortion map, its value is `slope * x + constant + i * y`.
#[derive(Clone, Copy, Default)]
struct Line {
    slope: Fp,
    constant: Fp,
}

impl DefaultIsZeroes for Line {}

/// One line for each step. They are as secret as the point that they were made from.
pub(super) struct MillerLines(Zeroizing<Vec<Line>>);

impl MillerLines {
    /// `None` unless the point has order q.
    pub(super) fn new(fixed: &Affine) -> Option<Self> {
        let negated = Zeroizing::new(fixed.negated());
        let mut lines = Zeroizing::new(Vec::with_capacity(STEPS.len()));
        let mut divisors = Zeroizing::new(Vec::with_capacity(STEPS.len()));
        let mut at = Point::from(*fixed);
        for step in STEPS.iter() {
            let Point { x, y, z } = at;
            let chord = |to: &Affine| (y - to.y * z, x - to.x * z, Point::from(*to));
            let (rise, run, addend) = match step {
                Step::Double => (triple((x + z) * (x - z)), (y * z).double(), at),
                Step::Add => chord(fixed),
                Step::Subtract => chord(&negated),
            };
            lines.push(Line {
                slope: rise * z,
                constant: rise * x - run * y,
            });
            divisors.push(run * z);
            at = at.combine(&addend);
        }
        if !at.equals(&negated) {
            return None;
        }
        invert_all(&mut divisors)?;
        for (line, inverse) in lines.iter_mut().zip(divisors.iter()) {
            line.slope *= inverse;
            line.constant *= inverse;
        }
        Some(Self(lines))
    }

    pub(super) fn pair(&self, other: &Affine) -> Paired {
        let mut value = Paired::IDENTITY;
        for (&step, line) in STEPS.iter().zip(self.0.iter()) {
            if step == Step::Double {
                value = value.square();
            }
            value = value.combine(&Paired {
                real: line.slope * other.x + line.constant,
                imaginary: other.y,
            });
        }
        value.square().square()
    }
}

/// Montgomery's trick: one inversion serves them all.
fn invert_all(values: &mut [Fp]) -> Option<()> {
    let mut products_before = Zeroizing::new(Vec::with_capacity(values.len()));
    let mut product = Fp::ONE;
    for value in values.iter() {
        products_before.push(product);
        product *= value;
    }
    let mut inverse = product.invert().into_option()?;
    for (value, before) in values.iter_mut().zip(products_before.iter()).rev() {
        (*value, inverse) = (inverse * before, inverse * *value);
    }
    Some(())
}
