//! The bearer table alone.

use serde_json::json;

use super::*;
use crate::control::test_support::document;

fn bearer(mscck: &str, subchannels: &[&str]) -> BearerSpec {
    document(json!({
        "tmgi": "00000100f110", "mscck": mscck, "control": "239.1.1.1:5000",
        "subchannels": subchannels,
    }))
}

#[test]
fn a_rollback_restores_a_bearer_with_its_key_and_its_pool() {
    let network = Network::default();
    let name = Name::from("city");
    let mut bearers = BearerTable::default();
    bearers
        .install(&name, bearer("old", &["239.1.1.2:5002"]), &network)
        .unwrap();
    bearers.confirm();
    let wider = bearer("new", &["239.1.1.2:5002", "239.1.1.3:5002"]);
    bearers.install(&name, wider, &network).unwrap();
    assert_eq!(bearers.require("city").unwrap().plan.pool.free(), 2);
    assert_eq!(bearers.users_of("old").count(), 0);
    bearers.remove(&name);
    assert!(bearers.require("city").is_err());

    bearers.roll_back(0);
    assert_eq!(bearers.require("city").unwrap().plan.pool.free(), 1);
    assert!(bearers.users_of("old").eq([&name]));
}

#[test]
fn mb2u_needs_an_inner_source_of_the_groups_ip_version() {
    let spec = BearerSpec {
        mb2u: Some("127.0.0.1:7000".to_owned().try_into().unwrap()),
        source: Some("2001:db8::1".parse().unwrap()),
        ..bearer("key", &["239.1.1.2:5002"])
    };
    let mut bearers = BearerTable::default();
    let refusal = bearers.install(&"city".into(), spec, &Network::default());
    assert!(refusal.unwrap_err().to_string().starts_with("source"));
    assert!(bearers.entries().is_empty());
}

#[test]
fn a_record_keeps_every_field_and_passes_over_those_of_later_releases() {
    let mut json = json!({
        "tmgi": "00000100f110", "mscck": "key", "control": "239.1.1.1:5000",
        "subchannels": [{"media": "239.1.1.3:5002", "floor_port": 5004}], "mb2u": "127.0.0.1:7000",
        "source": "192.0.2.1", "audio_m_line": 3, "floor_m_line": 4, "t15_ms": 1, "t16_ms": 2,
        "t17_ms": 3, "c17": 4,
    });
    let spec: BearerSpec = document(json.clone());
    assert_eq!(json!(BearerRecord::from(spec.clone())), json);
    json["later"] = json!(true);
    json["subchannels"][0]["later"] = json!(true);
    assert_eq!(BearerSpec::from(document::<BearerRecord>(json)), spec);
}

#[test]
fn later_fields_are_stored_where_the_first_release_passes_over_them() {
    let first_release = json!({
        "tmgi": "00000100f110", "mscck": "key", "control": "239.1.1.1:5000",
        "subchannels": ["239.1.1.2:5002", {"media": "239.1.1.3:5002", "floor_port": 5004}],
    });
    let mut json = first_release.clone();
    json["subchannels"][1]["video_port"] = json!(5006);
    for (field, value) in [
        ("video_m_line", 5),
        ("t300_ms", 10),
        ("t301_ms", 20),
        ("t302_ms", 30),
    ] {
        json[field] = json!(value);
    }
    json["mbs"] = json!(true);
    json["omit_shared_ssrc"] = json!(true);
    let spec: BearerSpec = document(json);

    let mut row = json!(BearerRecord::from(spec.clone()));
    assert_eq!(
        BearerSpec::from(document::<BearerRecord>(row.clone())),
        spec
    );
    assert!(
        row.as_object_mut()
            .unwrap()
            .remove("name")
            .unwrap()
            .is_string()
    );
    assert_eq!(row, first_release);
}

#[test]
fn the_announcement_for_mcvideo_has_a_video_line() {
    let network = Network::default();
    let mut bearers = BearerTable::default();
    let spec = BearerSpec {
        audio_m_line: Some(3),
        ..bearer("key", &[])
    };
    bearers.install(&"city".into(), spec, &network).unwrap();
    let view = bearers.require("city").unwrap().view("city", &network);
    let media_lines = |sdp: Option<String>| -> Vec<String> {
        let sdp = sdp.unwrap();
        sdp.lines()
            .filter_map(|line| line.strip_prefix("m="))
            .map(String::from)
            .collect()
    };
    assert_eq!(
        media_lines(view.video_sdp),
        [
            "video 9 RTP/AVP 98",
            "application 5000 udp MCVideo",
            "audio 9 RTP/AVP 96"
        ]
    );
    assert_eq!(
        media_lines(view.sdp),
        [
            "audio 0 RTP/AVP 96",
            "application 5000 udp MCPTT",
            "audio 9 RTP/AVP 96"
        ]
    );
}

#[test]
fn a_fault_in_the_fields_for_video_or_mbs_is_named() {
    let split = |port| json!([{"media": "239.1.1.2:5002", "floor_port": 5004, "video_port": port}, "239.1.1.2:5008"]);
    for (field, value, cause) in [
        ("video_m_line", json!(2), "must differ from audio_m_line"),
        ("t301_ms", json!(1), "t301_ms"),
        ("omit_shared_ssrc", json!(true), "only a bearer with mbs"),
        ("subchannels", split(0), "video_port must not be 0"),
        ("subchannels", split(5004), "video_port must differ"),
        ("subchannels", split(5008), "used twice"),
    ] {
        let mut json = json!(bearer("key", &[]));
        json[field] = value;
        let refusal =
            BearerTable::default().install(&"city".into(), document(json), &Network::default());
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
