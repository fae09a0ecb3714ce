//! A talker's location (TS 24.380 8.2.3.21).

use std::fmt;

use super::field::Value;
use super::list::Item;
use crate::floor::frame::FrameError;

const CELL_MASK: u32 = 0x0fff_ffff;

/// A mobile network's country and network codes, in the nibble order of TS 24.008 10.5.1.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plmn(pub [u8; 3]);

impl fmt::Display for Plmn {
    /// Writes `MCC-MNC`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [(mcc1, mcc2), (mcc3, mnc3), (mnc1, mnc2)] = self.0.map(|o| (o & 0x0f, o >> 4));
        write!(f, "{mcc1:x}{mcc2:x}{mcc3:x}-{mnc1:x}{mnc2:x}")?;
        match mnc3 {
            0x0f => Ok(()),
            digit => write!(f, "{digit:x}"),
        }
    }
}

/// Where a talker is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// The location is withheld or unknown.
    NotProvided,
    /// A cell, of whose identity 28 bits count.
    Ecgi {
        /// The cell's network.
        plmn: Plmn,
        /// The E-UTRAN cell identity.
        cell: u32,
    },
    /// A tracking area.
    TrackingArea {
        /// The area's network.
        plmn: Plmn,
        /// The tracking area code.
        code: u16,
    },
    /// A whole network.
    Plmn(Plmn),
    /// An MBMS service area.
    MbmsServiceArea(u16),
    /// An MBSFN area.
    MbsfnArea(u8),
    /// A point on the globe, as TS 23.032 codes it.
    Coordinates {
        /// The latitude, of which 24 bits count.
        latitude: u32,
        /// The longitude, of which 24 bits count.
        longitude: u32,
    },
    /// An altitude, as it is coded on the wire.
    Altitude(u16),
}

impl<'a> Item<'a> for Location {
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        Some(match *bytes {
            [0, ref rest @ ..] => (Self::NotProvided, rest),
            [1, p0, p1, p2, a, b, c, d, ref rest @ ..] => {
                let plmn = Plmn([p0, p1, p2]);
                let cell = u32::from_be_bytes([a, b, c, d]) & CELL_MASK;
                (Self::Ecgi { plmn, cell }, rest)
            }
            [2, p0, p1, p2, a, b, ref rest @ ..] => {
                let plmn = Plmn([p0, p1, p2]);
                let code = u16::from_be_bytes([a, b]);
                (Self::TrackingArea { plmn, code }, rest)
            }
            [3, p0, p1, p2, ref rest @ ..] => (Self::Plmn(Plmn([p0, p1, p2])), rest),
            [4, a, b, ref rest @ ..] => (Self::MbmsServiceArea(u16::from_be_bytes([a, b])), rest),
            [5, area, ref rest @ ..] => (Self::MbsfnArea(area), rest),
            [6, a, b, c, d, e, f, ref rest @ ..] => {
                let latitude = u32::from_be_bytes([0, a, b, c]);
                let longitude = u32::from_be_bytes([0, d, e, f]);
                (
                    Self::Coordinates {
                        latitude,
                        longitude,
                    },
                    rest,
                )
            }
            [7, a, b, ref rest @ ..] => (Self::Altitude(u16::from_be_bytes([a, b])), rest),
            _ => return None,
        })
    }

    fn write(self, value: &mut Value) -> Result<(), FrameError> {
        let mut put = |kind: u8, parts: &[&[u8]]| {
            value.put(&[kind])?;
            parts.iter().try_for_each(|part| value.put(part))
        };
        match self {
            Self::NotProvided => put(0, &[]),
            Self::Ecgi { plmn, cell } => put(1, &[&plmn.0, &(cell & CELL_MASK).to_be_bytes()]),
            Self::TrackingArea { plmn, code } => put(2, &[&plmn.0, &code.to_be_bytes()]),
            Self::Plmn(plmn) => put(3, &[&plmn.0]),
            Self::MbmsServiceArea(area) => put(4, &[&area.to_be_bytes()]),
            Self::MbsfnArea(area) => put(5, &[&[area]]),
            Self::Coordinates {
                latitude,
                longitude,
            } => put(
                6,
                &[&latitude.to_be_bytes()[1..], &longitude.to_be_bytes()[1..]],
            ),
            Self::Altitude(altitude) => put(7, &[&altitude.to_be_bytes()]),
        }
    }
}
