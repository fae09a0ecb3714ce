//! The handset's sound: G.711 µ-law at 8 kHz, from a tone or a WAV file, and into a WAV file.

use std::{f32::consts::TAU, fs::File, io::BufWriter, path::Path, time::Duration};

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

use crate::lab::Error;

pub(super) const RATE: u32 = 8000;
/// 20 ms.
pub(super) const FRAME_SAMPLES: usize = 160;
const MAX_SECONDS: u32 = 600;
const MAX_RATE: u32 = 384_000;
/// A quarter of full scale.
const TONE_AMPLITUDE: f32 = 8192.0;
/// G.711 table 2a, for samples of 16 bits.
const BIAS: u16 = 0x84;
const CLIP: u16 = 32635;

pub(super) fn tone(hertz: u32, length: Duration) -> Vec<i16> {
    let count = (length.as_secs_f32().min(MAX_SECONDS as f32) * RATE as f32) as u64;
    let phase = |n: u64| (n * u64::from(hertz) % u64::from(RATE)) as f32 / RATE as f32;
    (0..count)
        .map(|n| (TONE_AMPLITUDE * (TAU * phase(n)).sin()) as i16)
        .collect()
}

/// Reads a WAV file of any rate and any number of channels, as one channel at 8 kHz.
pub(super) fn read_wav(path: &Path) -> Result<Vec<i16>, Error> {
    let bad = |cause: &dyn std::fmt::Display| {
        Error::Input(format!("cannot read {} as WAV: {cause}", path.display()))
    };
    let mut reader = WavReader::open(path).map_err(|error| bad(&error))?;
    let spec = reader.spec();
    if !(1..=MAX_RATE).contains(&spec.sample_rate) || spec.bits_per_sample > 32 {
        return Err(bad(&"its sample rate or size is not supported"));
    }
    let most = MAX_SECONDS as usize * spec.sample_rate as usize * usize::from(spec.channels);
    let full_scale = 2_f32.powi(i32::from(spec.bits_per_sample) - 1);
    let samples: Box<dyn Iterator<Item = hound::Result<f32>>> = match spec.sample_format {
        SampleFormat::Float => Box::new(reader.samples()),
        SampleFormat::Int => Box::new(
            reader
                .samples()
                .map(|it| it.map(|it: i32| it as f32 / full_scale)),
        ),
    };
    let mut resampler = Resampler::new(spec);
    for (position, sample) in samples.enumerate() {
        match sample {
            _ if position == most => {
                return Err(bad(&format!("it is longer than {MAX_SECONDS} s")));
            }
            Ok(sample) => resampler.push(sample),
            // A file that was written to a pipe claims more samples than it has.
            Err(hound::Error::IoError(_)) => break,
            Err(error) => return Err(bad(&error)),
        }
    }
    if resampler.output.is_empty() {
        return Err(bad(&"it has no sound"));
    }
    Ok(resampler.output)
}

/// Makes each output sample the mean of the input that falls into its time, over all channels.
struct Resampler {
    /// Input samples a second.
    input_rate: u64,
    channels: u64,
    count: u64,
    sum: f32,
    summed: u32,
    output: Vec<i16>,
}

impl Resampler {
    fn new(spec: WavSpec) -> Self {
        Self {
            input_rate: u64::from(spec.sample_rate) * u64::from(spec.channels),
            channels: spec.channels.into(),
            count: 0,
            sum: 0.0,
            summed: 0,
            output: Vec::new(),
        }
    }

    fn push(&mut self, sample: f32) {
        self.count += 1;
        self.sum += sample;
        self.summed += 1;
        let due = (self.count * u64::from(RATE) / self.input_rate) as usize;
        if self.count.is_multiple_of(self.channels) && due > self.output.len() {
            let mean = self.sum / self.summed as f32;
            self.output.resize(due, (mean * 32768.0) as i16);
            self.sum = 0.0;
            self.summed = 0;
        }
    }
}

/// A WAV file that is being written.
pub(super) struct Recording(WavWriter<BufWriter<File>>);

impl Recording {
    pub(super) fn create(path: &Path) -> Result<Self, Error> {
        let spec = WavSpec {
            channels: 1,
            sample_rate: RATE,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        let failed = |error| Error::Input(format!("cannot write {}: {error}", path.display()));
        WavWriter::create(path, spec).map(Self).map_err(failed)
    }

    pub(super) fn add(&mut self, samples: impl IntoIterator<Item = i16>) -> Result<(), Error> {
        let mut samples = samples.into_iter();
        samples.try_for_each(|sample| self.0.write_sample(sample).map_err(unwritten))
    }

    /// Returns its length.
    pub(super) fn finish(self) -> Result<Duration, Error> {
        let length = Duration::from_secs(self.0.duration().into()) / RATE;
        self.0.finalize().map_err(unwritten)?;
        Ok(length)
    }
}

fn unwritten(error: hound::Error) -> Error {
    Error::Unexpected(format!("cannot write the recording: {error}"))
}

pub(super) fn encode(sample: i16) -> u8 {
    let magnitude = sample.unsigned_abs().min(CLIP) + BIAS;
    let segment = magnitude.ilog2() - 7;
    let step = (magnitude >> (segment + 3)) & 0x0f;
    !(u8::from(sample < 0) << 7 | (segment as u8) << 4 | step as u8)
}

pub(super) fn decode(octet: u8) -> i16 {
    let code = !octet;
    let magnitude = (((u16::from(code & 0x0f) << 3) + BIAS) << (code >> 4 & 7)) - BIAS;
    if code & 0x80 == 0 {
        magnitude.cast_signed()
    } else {
        -magnitude.cast_signed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ends and the middle of G.711 table 2a, scaled to 16 bits.
    #[test]
    fn mu_law_has_the_values_of_the_standard() {
        for (octet, sample) in [
            (0xff, 0),
            (0xfe, 8),
            (0xef, 132),
            (0x80, 32124),
            (0x00, -32124),
        ] {
            assert_eq!((decode(octet), encode(sample)), (sample, octet));
        }
        assert_eq!([i16::MAX, i16::MIN].map(encode), [0x80, 0x00]);
        assert!((0x80..=0xff).all(|octet| encode(decode(octet)) == octet));
    }

    #[test]
    fn a_wav_file_keeps_its_length_and_level_at_any_rate() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sound.wav");
        for (sample_rate, channels) in [(44_100, 2), (8000, 1), (4000, 2)] {
            let spec = WavSpec {
                channels,
                sample_rate,
                bits_per_sample: 24,
                sample_format: SampleFormat::Int,
            };
            let mut writer = WavWriter::create(&path, spec).unwrap();
            for _ in 0..sample_rate * u32::from(channels) {
                writer.write_sample(1 << 21).unwrap();
            }
            writer.finalize().unwrap();
            assert_eq!(read_wav(&path).unwrap(), [8192; 8000]);
        }
        std::fs::write(&path, "no sound").unwrap();
        assert!(read_wav(&path).unwrap_err().to_string().contains("as WAV"));
    }
}
