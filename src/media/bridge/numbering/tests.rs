use super::*;

const SOURCE: Source = Source {
    domain: 0,
    ssrc: Ssrc(1),
    talker: None,
};
const PACKET_MS: u32 = 20;

/// One source's stream, on a virtual clock.
struct Stream {
    numbering: Numbering,
    now: Instant,
    sequence: u16,
}

impl Stream {
    /// Has carried a second of voice, with timestamps up to `rate`.
    fn at_rate(rate: u32) -> Self {
        let now = Instant::now();
        let mut stream = Self {
            numbering: Numbering::new(now),
            now,
            sequence: 0,
        };
        for packet in 0..=50 {
            let timestamp = packet * rate / 50;
            assert_eq!(stream.send(PACKET_MS, plain(timestamp)), timestamp);
        }
        stream
    }

    /// Our timestamp for the next packet, which comes `millis` after the last.
    fn send(&mut self, millis: u32, timing: Timing) -> u32 {
        self.now += Duration::from_millis(millis.into());
        self.sequence = self.sequence.wrapping_add(1);
        let numbers = self.numbering.next(SOURCE, self.sequence, timing, self.now);
        numbers.unwrap().timestamp
    }
}

fn plain(timestamp: u32) -> Timing {
    Timing {
        timestamp,
        ..Timing::default()
    }
}

fn after_grant(timestamp: u32) -> Timing {
    Timing {
        follows_grant: true,
        ..plain(timestamp)
    }
}

#[test]
fn a_stream_stops_before_its_roc_wraps() {
    let now = Instant::now();
    let mut numbering = Numbering {
        sent: ReplayWindow::starting_at(PacketIndex(LAST_INDEX.0 - 1)),
        ..Numbering::new(now)
    };
    let mut next = |sequence| Ok(numbering.next(SOURCE, sequence, plain(0), now)?.index);
    assert_eq!(
        [1, 2].map(&mut next),
        [Ok(LAST_INDEX), Err(DropReason::NoIndex)]
    );
}

#[test]
fn a_clock_that_restarts_stops_or_jumps_is_replaced_by_real_time() {
    for rate in [8_000, 16_000, 48_000, 90_000] {
        let step = rate / 50;
        for theirs in [0, rate + step, 3_000_000_000, 100 * rate] {
            for (millis, timing) in [(500, after_grant(theirs)), (60_000, plain(theirs))] {
                let mut stream = Stream::at_rate(rate);
                let ours = rate + rate / 1000 * millis;
                assert_eq!(stream.send(millis, timing), ours);
                assert_eq!(stream.send(PACKET_MS, plain(theirs + step)), ours + step);
            }
        }
    }
}

#[test]
fn without_floor_control_the_marker_shows_where_a_burst_starts() {
    let timing = Timing {
        marker: true,
        ..plain(16_320)
    };
    assert_eq!(Stream::at_rate(16_000).send(500, timing), 24_000);
}

#[test]
fn a_clock_that_runs_on_is_kept_through_jitter() {
    let mut stream = Stream::at_rate(16_000);
    assert_eq!(stream.send(5_060, after_grant(96_000)), 96_000);
    // The network holds up half a second of voice, and then delivers it all at once.
    assert_eq!(stream.send(500, plain(96_320)), 96_320);
    for timestamp in (96_640..104_000).step_by(320) {
        assert_eq!(stream.send(0, plain(timestamp)), timestamp);
    }
}

#[test]
fn a_late_packet_of_the_burst_before_keeps_its_place() {
    let mut stream = Stream::at_rate(16_000);
    stream.sequence += 1;
    assert_eq!(stream.send(500, after_grant(4_000_000)), 24_000);
    stream.sequence -= 2;
    assert_eq!(stream.send(0, plain(16_320)), 16_320);
}
