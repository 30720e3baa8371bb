//! `alea verify --proof`.

use std::io::Read;
use std::path::Path;

use alea_client::Proof;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{printable, quoted, say};
use alea_config::Cluster;
use serde_json::json;

/// Room for the largest request and, with four members, for tens of thousands of handovers.
const FILE_BYTES_MAX: u64 = 64 << 20;

pub fn check(path: &Path, input: impl Read, cluster: &Cluster, as_json: bool) -> Outcome {
    let mut bytes = Vec::new();
    let read = input.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes);
    read.context(&format!("cannot read {}", quoted(path)))?;
    let checked = match bytes.len() as u64 {
        ..=FILE_BYTES_MAX => Proof::from_json(&bytes)
            .and_then(|proof| Ok((proof.position(), proof.verify(cluster)?.to_vec())))
            .map_err(|cause| cause.to_string()),
        _ => Err("it is over the limit of 64 MiB".into()),
    };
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
