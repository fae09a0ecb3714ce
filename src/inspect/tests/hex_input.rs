//! One packet as text.

use super::*;

#[test]
fn every_spelling_reads_alike() {
    let upper = REQUEST_SRTCP.to_uppercase();
    let joined = |prefix: &str, separator: &str| {
        let spell = |octet: &u8| format!("{prefix}{octet:02x}");
        let spelt: Vec<_> = octets(REQUEST_SRTCP).iter().map(spell).collect();
        spelt.join(separator)
    };
    let wireshark = "0000   80 cc 00 03 12 34 56 78 79 e7 ba 0a 9d e4 3b 26   .....4Vxy.....;&\r\n\
                     0010   12 5d 37 6a 9f 84 c3 f5 f7 b4 1f 59 94 2f 2f 88   .]7j.......Y.//.\r\n\
                     0020   80 00 00 00 20 00 00 01                           .... ...\r\n";
    let xxd = "00000000: 80cc 0003 1234 5678 79e7 ba0a 9de4 3b26  .....4Vxy.....;&\n\
               00000010: 125d 376a 9f84 c3f5 f7b4 1f59 942f 2f88  .]7j.......Y.//.\n\
               00000020: 8000 0000 2000 0001                      abcd ef01\n";
    let hexdump = "00000000  80 cc 00 03 12 34 56 78  79 e7 ba 0a 9d e4 3b 26  |.....4Vxy.....;&|\n\
                   00000010  12 5d 37 6a 9f 84 c3 f5  f7 b4 1f 59 94 2f 2f 88  |.]7j.......Y.//.|\n\
                   00000020  80 00 00 00 20 00 00 01                           |.... ...|\n\
                   00000028\n";
    let ip = hex::encode(build::ipv4(&octets(REQUEST_SRTCP)));
    let spellings = [
        &format!("\u{feff} 0X{upper}\r\n"),
        &joined("", " "),
        &joined("", ":"),
        &joined("0x", ",\n"),
        &joined("\\x", ""),
        wireshark,
        &wireshark.replace('\n', ""),
        xxd,
        hexdump,
        &ip,
        &format!("0000 0000 0000 0000 0000 0000 0800 {ip}"),
    ];
    for text in spellings {
        assert_eq!(
            record(keyed(&["-"]), text.as_bytes())["clear"],
            REQUEST,
            "{text}"
        );
    }
    let utf16 = format!("\u{feff}{wireshark}");
    let utf16: Vec<u8> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for marked_or_not in [&utf16[..], &utf16[2..]] {
        assert_eq!(record(keyed(&["-"]), marked_or_not)["clear"], REQUEST);
    }
}

#[test]
fn addresses_are_shown_only_if_they_were_given() {
    let source = |packet: &str| record(args(&["--hex", packet]), &[])["source"].clone();
    assert_eq!(source(REQUEST), Value::Null);
    assert_eq!(
        source(&hex::encode(build::ipv4(&octets(REQUEST)))),
        "192.0.2.1:5002"
    );
}

#[test]
fn faulty_hex_is_refused_with_the_line() {
    for (text, cause) in [
        ("80cc\n00g3", "line 2: 'g' is not a hex digit"),
        ("80:cc:0:3", "odd number of digits"),
        (
            "0000  80 cc\n0010  00 03",
            "line 2: expected the offset 0002",
        ),
        ("0000  80 cc\n\n0000  80 cc", "line 3: a second packet"),
        (" ", "no hex digits"),
        (&"80".repeat(70_000), "longer than a UDP datagram"),
    ] {
        let message = refusal(args(&["--hex", text]), &[]);
        assert!(message.contains(cause), "{message}");
    }
}
