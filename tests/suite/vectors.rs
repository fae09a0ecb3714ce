//! Known answers, and a second opinion from `webrtc-srtp`.

use mcx_gateway::internal::{
    keys::{CsId, CsbId, Key, KeyId, MasterKey, Mki, MkiForm, Purpose, Secret, Service},
    srtp::{
        PacketBuffer, Roc, SessionKey, SrtcpIndex, rtcp,
        rtp::{self, Layout},
    },
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

use crate::support::ALICE;

/// For packets that are published without one.
const MKI: Mki = Mki {
    key: KeyId(0x2000_0001),
    talker: None,
};

fn buffer(hex: &str) -> PacketBuffer {
    hex::decode(hex).unwrap().into_iter().collect()
}

fn with_mki(packet: &[u8]) -> Vec<u8> {
    [packet, &MKI.octets()].concat()
}

#[track_caller]
fn check_rtp(
    session: &SessionKey,
    layout: Layout,
    mki: Mki,
    roc: Roc,
    plain: &[u8],
    protected: &[u8],
) {
    let mut packet = PacketBuffer::try_from(plain).unwrap();
    rtp::protect(session, layout, mki, roc, &mut packet).unwrap();
    assert_eq!(hex::encode(&packet), hex::encode(protected));
    let sealed = rtp::Sealed::parse(protected, layout).unwrap();
    assert_eq!(
        (sealed.mki, sealed.open(session, roc, &mut packet).unwrap()),
        (mki, plain)
    );
}

#[track_caller]
fn check_rtcp(session: &SessionKey, plain: &[u8], protected: &[u8]) {
    let (sealed, mut packet) = (
        rtcp::Sealed::parse(protected, MkiForm::Short).unwrap(),
        PacketBuffer::try_from(plain).unwrap(),
    );
    rtcp::protect(session, MKI, sealed.index, &mut packet).unwrap();
    assert_eq!(hex::encode(&packet), hex::encode(protected));
    assert_eq!(sealed.open(session, &mut packet).unwrap(), plain);
}

#[test]
fn rfc_7714_sections_16_and_17() {
    let session = SessionKey::new(
        &"000102030405060708090a0b0c0d0e0f".parse().unwrap(),
        Secret::new(*b"Quid pro quo"),
    );
    let rtp = [
        &buffer("8040f17b8041f8d35501a0b2")[..],
        b"Gallia est omnis divisa in partes tres",
    ]
    .concat();
    let srtp = "8040f17b8041f8d35501a0b2f24de3a3fb34de6cacba861c9d7e4bcabe633bd50d294e6f42a5f47a51c7d19b36de3adf8833899d7f27beb16a9152cf765ee4390cce";
    check_rtp(
        &session,
        Layout::PRIVATE,
        MKI,
        Roc(0),
        &rtp,
        &with_mki(&buffer(srtp)),
    );

    let report = "81c8000d4d6172734e5450314e545032525450200000042a0000e9304c756e61deadbeefdeadbeefdeadbeefdeadbeefdeadbeef";
    let srtcp = "81c8000d4d61727363e94885dcdab67ca727d7662f6b7e997ff5c0f76c06f32dc676a5f1730d6fda4ce09b4686303ded0bb9275bc84aa45896cf4d2fc5abf87245d9eade800005d4";
    check_rtcp(&session, &buffer(report), &with_mki(&buffer(srtcp)));

    let mut tagged = with_mki(&buffer(&format!(
        "{report}841dd9683dd78ec92ae58790125f62b3000005d4"
    )));
    let sealed = rtcp::Sealed::parse(&tagged, MkiForm::Short).unwrap();
    assert_eq!(
        (sealed.encrypted, Some(sealed.index)),
        (false, SrtcpIndex::new(0x5d4))
    );
    assert_eq!(
        sealed.open(&session, &mut tagged).unwrap(),
        &buffer(report)[..]
    );
}

/// These were computed from TS 33.180 outside this project. They are not from a handset.
#[test]
fn worked_packets_from_the_distributed_key() {
    let key = |id| {
        Key::new(
            KeyId(id),
            KeyId(id).purpose().unwrap(),
            "000102030405060708090a0b0c0d0e0f".parse().unwrap(),
            "101112131415161718191a1b1c1d1e1f".parse().unwrap(),
        )
    };
    let master = |key: &Key, initiator| {
        key.master_key(
            key.cs_id(Service::Mcptt, initiator),
            key.csb_id(Some(ALICE)).unwrap(),
        )
    };
    let header = "806000010000014012345678";
    for (id, initiator, layout, roc, rest) in [
        (
            0x0011_2233,
            true,
            Layout::GROUP,
            1,
            "054173ba49023ae7101a2f2e6d0f888ac7a2301069cb4b1400112233027cef1b00000001",
        ),
        (
            0x1000_0001,
            true,
            Layout::PRIVATE,
            0,
            "3d0871d501c3a0fe7d6edee959f437712492de7c4647ee4510000001",
        ),
        (
            0x1000_0001,
            false,
            Layout::PRIVATE,
            0,
            "7d9d646ba99f083a14c1300ea4305b0eb7b7ad441a3ba14e10000001",
        ),
    ] {
        let key = key(id);
        let (session, mki) = (
            SessionKey::for_rtp(&master(&key, initiator)),
            Mki::new(layout.mki, key.id, key.guk_id(ALICE)),
        );
        check_rtp(
            &session,
            layout,
            mki,
            Roc(roc),
            &buffer(&format!("{header}0102030405060708")),
            &buffer(&format!("{header}{rest}")),
        );
    }
    let srtcp =
        buffer("80cc00031234567879e7ba0a9de43b26125d376a9f84c3f5f7b41f59942f2f888000000020000001");
    check_rtcp(
        &SessionKey::for_rtcp(&master(&key(0x2000_0001), true)),
        &buffer("80cc0003123456784d43505400020500"),
        &srtcp,
    );
}

/// `webrtc-srtp` has no MKI, so its packets are ours without the last four octets.
#[test]
fn webrtc_srtp_makes_and_opens_the_same_octets() {
    let mut random = StdRng::seed_from_u64(7714);
    for _ in 0..40 {
        let master = MasterKey {
            key: Secret::new(random.random()),
            salt: Secret::new(random.random()),
        };
        let context = || {
            Context::new(
                master.key.expose(),
                master.salt.expose(),
                ProtectionProfile::AeadAes128Gcm,
                None,
                None,
            )
            .unwrap()
        };
        let (mut sender, mut receiver, ssrc) = (context(), context(), random.random::<[u8; 4]>());
        for index in 65_530_u32..65_540 {
            let payload: Vec<u8> = (0..4 * random.random_range(0..300))
                .map(|_| random.random())
                .collect();
            let (first, csrc_and_extension): (u8, &[u8]) = if index % 2 == 0 {
                (0x80, &[])
            } else {
                (0x91, &[1, 2, 3, 4, 0xbe, 0xde, 0, 1, 0x12, 7, 8, 9])
            };
            let plain = [
                &[first, 96][..],
                &(index as u16).to_be_bytes(),
                &[0; 4],
                &ssrc,
                csrc_and_extension,
                &payload,
            ]
            .concat();
            let theirs = sender.encrypt_rtp(&plain).unwrap();
            check_rtp(
                &SessionKey::for_rtp(&master),
                Layout::PRIVATE,
                MKI,
                Roc(index >> 16),
                &plain,
                &with_mki(&theirs),
            );
            assert_eq!(receiver.decrypt_rtp(&theirs).unwrap(), plain);

            let plain = [
                &[0x80, 204][..],
                &(2 + payload.len() as u16 / 4).to_be_bytes(),
                &ssrc,
                b"MCPT",
                &payload,
            ]
            .concat();
            let theirs = sender.encrypt_rtcp(&plain).unwrap();
            check_rtcp(&SessionKey::for_rtcp(&master), &plain, &with_mki(&theirs));
            assert_eq!(receiver.decrypt_rtcp(&theirs).unwrap(), plain);
        }
    }
}

#[test]
#[ignore = "reads the file named by MCX_PEER_VECTORS"]
fn peers_known_answers() {
    let file: Value =
        serde_json::from_slice(&std::fs::read(std::env::var("MCX_PEER_VECTORS").unwrap()).unwrap())
            .unwrap();
    let mut checked = [0; 3];
    for vector in file["vectors"].as_array().unwrap() {
        let (has, text) = (
            |name: &str| vector.get(name).is_some(),
            |name: &str| vector[name].as_str().unwrap(),
        );
        let number = |name| u32::from_str_radix(text(name), 16).unwrap();
        let key = |id, tgk, rand| {
            Key::new(
                KeyId(id),
                Purpose::Gmk,
                text(tgk).parse().unwrap(),
                text(rand).parse().unwrap(),
            )
        };
        let master = || MasterKey {
            key: text("master_key").parse().unwrap(),
            salt: text("master_salt").parse().unwrap(),
        };
        if has("tgk") {
            assert!(
                key(0, "tgk", "rand")
                    .master_key(CsId(number("cs_id") as u8), CsbId(number("csb_id")))
                    == master(),
                "{}",
                vector["id"]
            );
            checked[0] += 1;
        }
        if has("gmk_id") {
            let (gmk, expected) = if has("gmk") {
                ("gmk", "guk_id")
            } else {
                ("tgk", "csb_id")
            };
            assert_eq!(
                key(number("gmk_id"), gmk, gmk)
                    .guk_id(str::from_utf8(&buffer(text("user"))).unwrap())
                    .0,
                number(expected)
            );
            checked[1] += 1;
        }
        if has("srtp") {
            check_rtp(
                &SessionKey::for_rtp(&master()),
                Layout::PRIVATE,
                MKI,
                Roc(0),
                &buffer(text("rtp")),
                &with_mki(&buffer(text("srtp"))),
            );
            check_rtcp(
                &SessionKey::for_rtcp(&master()),
                &buffer(text("rtcp")),
                &with_mki(&buffer(text("srtcp"))),
            );
            checked[2] += 1;
        }
    }
    assert!(checked.iter().all(|&count| count > 0), "{checked:?}");
}
