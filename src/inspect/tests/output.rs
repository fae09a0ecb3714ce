//! What is printed, and what happens when nobody reads it.

use std::io::{self, ErrorKind, Write};

use super::build::capture_of;
use super::*;
use crate::floor::frame::{AppName, Ssrc, Writer};

#[test]
fn the_text_report() {
    let capture = capture_of(&[REQUEST_SRTCP, GROUP_SRTP].map(octets));
    let (text, _) = printed(
        args(&["-", "--key", &format!("20000001:{TGK}:{RAND}")]),
        &capture,
    );
    let start = "2023-11-14T22:13:20.250000Z 192.0.2.1:5002 > 192.0.2.2:20001";
    let expected = [
        &format!(
            "1 {start} SRTCP pt=204 ssrc=0x12345678 len=40 index=0 mki=20000001 CSK \
             key=\"key1\" cs_id=6 [decrypted]"
        ),
        "    MCPT Floor Request priority=5",
        &format!(
            "2 {start} SRTP pt=96 ssrc=0x12345678 seq=1 ts=320 len=48 roc=1 \
             mki=00112233027cef1b GMK [no_key]"
        ),
        "2 packets: 1 decrypted, 1 no_key",
        "  no key given for GMK 00112233 in 1 packet",
    ];
    assert_eq!(text.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn filters_choose_packets() {
    let capture = capture_of(&[REQUEST, RTP, GROUP_SRTP].map(octets));
    let shown = |flag, value| -> Vec<u64> {
        let lines = json_lines(args(&["-", flag, value]), &capture);
        lines
            .iter()
            .filter_map(|line| line["packet"].as_u64())
            .collect()
    };
    assert_eq!(shown("--show", "control"), [1]);
    assert_eq!(shown("--show", "problems"), [3]);
    assert_eq!(shown("--port", "20001"), [1, 2, 3]);
    assert!(shown("--port", "53").is_empty());
}

#[test]
fn text_from_packets_cannot_drive_a_terminal() {
    let hostile = "\x1b[2J\u{9b}31m\u{202e}\x7f\r\n\u{1f4fb}";
    let mut request = Writer::new(AppName::FLOOR, 0, Ssrc(1));
    request.field(6, hostile.as_bytes()).unwrap();
    let odd_name = Writer::new(AppName(*b"\x1b[2J"), 0, Ssrc(1));
    let packet = hex::encode([request.finish().to_vec(), odd_name.finish().to_vec()].concat());
    for words in [&["--hex", &packet][..], &["--hex", &packet, "--json"]] {
        let (text, _) = printed(args(words), &[]);
        assert!(
            !text.contains(['\x1b', '\u{9b}', '\u{202e}', '\x7f', '\r']),
            "{text:?}"
        );
    }
    let record = record(args(&["--hex", &packet]), &[]);
    assert_eq!(record["messages"][0]["fields"][0]["value"], hostile);
}

struct Failing(ErrorKind);

impl Write for Failing {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(self.0.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_closed_pipe_is_no_error_and_spares_the_written_capture() {
    let capture = capture_of(&vec![octets(REQUEST); 3]);
    let run = |words: &[&str], input: &[u8], kind| {
        run_with_stdin(args(words), &mut &input[..], &mut Failing(kind))
    };
    // Reading stops, so the cut is never reached.
    run(
        &["-", "--json"],
        &capture[..capture.len() - 1],
        ErrorKind::BrokenPipe,
    )
    .unwrap();
    assert!(matches!(
        run(&["-"], &capture, ErrorKind::StorageFull),
        Err(Error::Print(_))
    ));

    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    run(&["-", "-w", path], &capture, ErrorKind::BrokenPipe).unwrap();
    assert_eq!(json_lines(args(&[path]), &[])[3]["summary"]["packets"], 3);
}
