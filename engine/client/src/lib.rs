//! Submits transactions to an Alea cluster and reads its ordered log, trusting no one replica.
//!
//! ```no_run
//! use alea_client::{Client, ClientConfig, Options, Reader};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let config = ClientConfig::load("demo/client.toml")?;
//! let client = Client::start(&config, Options::default())?;
//! let position = client.submit(b"hello").await?;
//!
//! let block = Reader::vouched(&config, position).next().await?;
//! assert_eq!(block.transactions().next(), Some((position, &b"hello"[..])));
//! # Ok(())
//! # }
//! ```
//!
//! Everything here needs a tokio runtime with I/O and timers. Submitting and vouched reading wait
//! for as long as the cluster is down: add a timeout, and [`Health`] says what was wrong.
//!
//! Clients, readers and observers follow a change of the members by themselves. They name a replica
//! by its [`MemberId`], which it has for life.

mod connection;
mod directory;
mod error;
mod health;
pub mod line;
pub mod machine;
pub mod members;
mod proof;
mod read;
mod status;
mod submit;

pub use alea_config::ClientConfig;
pub use alea_wire::MemberId;
pub use alea_wire::client::Status;
pub use alea_wire::health::Trouble;
pub use error::{Error, LinkError};
pub use health::{Health, by_cause};
pub use proof::{FalseProof, Proof, prove};
pub use read::{Block, Reader};
pub use status::{Fork, Observer, replica_status, status};
pub use submit::{Client, Confirmation, Forwarder, Options, Pending, Transactions};
