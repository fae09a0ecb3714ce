//! Constant-time powers of a fixed base, by the comb method of Lim and Lee.

use crypto_bigint::{Choice, U1024};

/// A group, written multiplicatively. No operation's time depends on its operands.
pub(super) trait Group: Copy {
    const IDENTITY: Self;

    fn combine(&self, other: &Self) -> Self;

    fn assign_if(&mut self, other: &Self, choice: Choice);
}

/// Exponent bits that one lookup covers. A lookup reads its whole table, so more is not faster.
const TEETH: u32 = 5;
const TABLES: u32 = 8;
/// The distance between the bits of one lookup, and so the number of squarings.
const SPACING: u32 = U1024::BITS.div_ceil(TEETH * TABLES);

pub(super) struct Comb<G>(Vec<Vec<G>>);

impl<G: Group> Comb<G> {
    pub(super) fn new(mut base: G) -> Self {
        let table = |_| {
            let mut entries = Vec::with_capacity(1 << TEETH);
            entries.push(G::IDENTITY);
            for _ in 0..TEETH {
                for without_tooth in 0..entries.len() {
                    entries.push(entries[without_tooth].combine(&base));
                }
                for _ in 0..SPACING {
                    base = base.combine(&base);
                }
            }
            entries
        };
        Self((0..TABLES).map(table).collect())
    }

    pub(super) fn power(&self, exponent: &U1024) -> G {
        let mut result = G::IDENTITY;
        for column in (0..SPACING).rev() {
            result = result.combine(&result);
            for (table, entries) in (0..).zip(&self.0) {
                let index = (0..TEETH).fold(0, |index, tooth| {
                    // Only the position, which is public, affects the time.
                    let bit = exponent.bit_vartime((table * TEETH + tooth) * SPACING + column);
                    index | u32::from(bit) << tooth
                });
                result = result.combine(&look_up(entries, index));
            }
        }
        result
    }
}

fn look_up<G: Group>(entries: &[G], index: u32) -> G {
    let mut found = G::IDENTITY;
    for (position, entry) in (0..).zip(entries) {
        found.assign_if(entry, Choice::from_u32_eq(position, index));
    }
    found
}
