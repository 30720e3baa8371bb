//! `alea verify --proof`.

use std::io::Read;
use std::path::Path;

use alea_client::Proof;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{printable, quoted, say};
use alea_config::{Cluster, Decoder};
use serde_json::json;

const CHUNK_BYTES: u64 = 64 << 10;

/// The input as UTF-8, or what is wrong with it.
fn read(input: impl Read) -> std::io::Result<Result<Vec<u8>, String>> {
    let mut input = input.take(Proof::JSON_BYTES_MAX as u64 + 1);
    let (mut decoder, mut text) = (Decoder::new("--export"), Ok(Vec::new()));
    loop {
        let mut chunk = Vec::new();
        input.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
        text = text.and_then(|mut text| decoder.decode(&chunk, &mut text).map(|()| text));
        if input.limit() == 0 {
            return Ok(Err("it is over the limit of 64 MiB".into()));
        }
        if chunk.is_empty() {
            return Ok(text);
        }
    }
}

pub fn check(path: &Path, input: impl Read, cluster: &Cluster, as_json: bool) -> Outcome {
    let text = read(input).context(&format!("cannot read {}", quoted(path)))?;
    let checked = text.and_then(|text| {
        Proof::from_json(&text)
            .and_then(|proof| Ok((proof.position(), proof.verify(cluster)?.to_vec())))
            .map_err(|cause| cause.to_string())
    });
    let (position, transaction) = match checked {
        Ok(proven) => proven,
        Err(problem) => {
            if as_json {
                say(json!({"sound": false, "problems": [problem]}))?;
            }
            return Err(
                Failure::failed(format!("{} is not sound: {problem}", quoted(path)))
                    .and("Do not rely on it. Check that cluster.toml is its cluster's."),
            );
        }
    };
    let (hex, text) = (hex::encode(&transaction), str::from_utf8(&transaction).ok());
    if as_json {
        return say(json!({
            "sound": true, "problems": [], "position": position, "transaction": hex, "text": text
        }));
    }
    let text = text.map_or(String::new(), |text| format!("\ntext  {}", printable(text)));
    say(format!(
        "Sound: the cluster signed this transaction at position {position}.\nhex   {hex}{text}"
    ))
}
