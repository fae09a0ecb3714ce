//! NTP timestamps, and the key periods that are counted from them.

use std::{fmt, num::NonZeroU64};

use super::KeyError;
use crate::keys::UnixMillis;

const NTP_SECONDS_AT_1970: u64 = 2_208_988_800;

/// Seconds since 1900 above a 32-bit fraction. The seconds wrap in 2036.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NtpTime(pub u64);

impl From<UnixMillis> for NtpTime {
    fn from(time: UnixMillis) -> Self {
        let fraction = ((time.0 % 1000) << 32).div_ceil(1000);
        Self(ntp_seconds(time) << 32 | fraction)
    }
}

/// Reads the seconds as lying between 1968 and 2104 (RFC 4330 3). Times before 1970 become 1970.
impl From<NtpTime> for UnixMillis {
    fn from(time: NtpTime) -> Self {
        let era = u64::from(time.0 >> 63 == 0);
        let millis = ((time.0 & 0xffff_ffff) * 1000) >> 32;
        Self(from_ntp_seconds(era << 32 | time.0 >> 32).0 + millis)
    }
}

/// The number of a key period, counted from 1900.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeriodNumber(pub u64);

impl fmt::Display for PeriodNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A KMS's UserKeyPeriod and UserKeyOffset, in seconds (TS 33.180 F.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPeriods {
    length: NonZeroU64,
    offset: u64,
}

impl KeyPeriods {
    /// Periods of `length` seconds, of which the first starts `offset` seconds into 1900. A length
    /// of zero is refused.
    pub fn new(length: u64, offset: u64) -> Result<Self, KeyError> {
        let length = NonZeroU64::new(length).ok_or(KeyError::OutOfRange("UserKeyPeriod"))?;
        Ok(Self { length, offset })
    }

    /// The length of a period, in seconds.
    pub fn length(self) -> u64 {
        self.length.get()
    }

    /// The start of the first period, in seconds since 1900.
    pub fn offset(self) -> u64 {
        self.offset
    }

    /// The period in which `time` falls.
    pub fn number_at(self, time: UnixMillis) -> PeriodNumber {
        PeriodNumber(ntp_seconds(time).saturating_sub(self.offset) / self.length)
    }

    /// The first moment of the period.
    pub fn start(self, period: PeriodNumber) -> UnixMillis {
        let elapsed = period.0.saturating_mul(self.length());
        from_ntp_seconds(elapsed.saturating_add(self.offset))
    }

    /// The first moment after the period.
    pub fn end(self, period: PeriodNumber) -> UnixMillis {
        self.start(PeriodNumber(period.0.saturating_add(1)))
    }
}

fn ntp_seconds(time: UnixMillis) -> u64 {
    time.0 / 1000 + NTP_SECONDS_AT_1970
}

fn from_ntp_seconds(seconds: u64) -> UnixMillis {
    let unix = seconds.saturating_sub(NTP_SECONDS_AT_1970);
    UnixMillis(unix.saturating_mul(1000))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_survive_the_wrap_of_2036() {
        let wrap = UnixMillis(2_085_978_496_000);
        assert_eq!(NtpTime::from(wrap), NtpTime(0));
        for millis in [0, 1, wrap.0 - 1, wrap.0, wrap.0 + 999, 4_000_000_000_123] {
            let time = UnixMillis(millis);
            assert_eq!(UnixMillis::from(NtpTime::from(time)), time);
        }
    }

    /// The example of TS 33.180 F.2.1.2.
    #[test]
    fn periods_are_counted_from_1900() {
        let periods = KeyPeriods::new(2_592_000, 0).unwrap();
        let time = NtpTime(3_599_719_634 << 32).into();
        assert_eq!(periods.number_at(time), PeriodNumber(1388));
    }

    #[test]
    fn a_period_holds_its_start_and_not_its_end() {
        let periods = KeyPeriods::new(86_400, 3_600).unwrap();
        let period = PeriodNumber(46_000);
        let (start, end) = (periods.start(period).0, periods.end(period).0);
        assert_eq!(start % 86_400_000, 3_600_000);
        let numbers = [start - 1, start, end - 1, end].map(|t| periods.number_at(UnixMillis(t)).0);
        assert_eq!(numbers, [45_999, 46_000, 46_000, 46_001]);
        assert_eq!(periods.end(PeriodNumber(u64::MAX)), UnixMillis(u64::MAX));
        assert!(KeyPeriods::new(0, 0).is_err());
    }
}
