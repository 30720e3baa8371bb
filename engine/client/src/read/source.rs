//! A stream of blocks from one replica, fetched and hashed a little ahead of the reader.

use alea_wire::{Batch, MemberId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::connection::Endpoint;
use crate::machine::block_in;
use crate::{Block, Error, LinkError};

type Item = Result<Block, Error>;

pub struct Source {
    blocks: mpsc::Receiver<Item>,
    _task: JoinSet<()>,
}

impl Source {
    /// It calls `report` when it has connected, and with the cause when it has failed.
    pub fn open(
        endpoint: Endpoint,
        from: u64,
        report: impl Fn(MemberId, Option<LinkError>) + Send + Sync + 'static,
    ) -> Self {
        let (sender, blocks) = mpsc::channel(1);
        let replica = endpoint.id;
        let task = async move {
            let streamed = stream(&endpoint, from, &sender, || report(replica, None)).await;
            let error = streamed.unwrap_or_else(|cause| Error::Replica { replica, cause });
            if let Error::Replica { cause, .. } = &error {
                report(replica, Some(cause.clone()));
            }
            let _ = sender.send(Err(error)).await;
        };
        Self {
            blocks,
            _task: JoinSet::from_iter([task]),
        }
    }

    /// The next block, which follows the last without a gap. An error ends the stream.
    pub async fn next(&mut self) -> Item {
        self.blocks.recv().await.unwrap_or(Err(Error::Stopped))
    }
}

/// Returns why it ended.
async fn stream(
    endpoint: &Endpoint,
    mut from: u64,
    blocks: &mpsc::Sender<Item>,
    connected: impl Fn(),
) -> Result<Error, LinkError> {
    let mut incoming = endpoint.read(from, true).await?;
    connected();
    loop {
        let (reply, payload) = incoming.next().await?;
        let batch = || {
            Ok(Batch::validate(
                payload,
                endpoint.parameters().batch_requests_max(),
            )?)
        };
        let block = match block_in(reply, batch, endpoint.id, from) {
            Ok(block) => block,
            Err(error) => return Ok(error),
        };
        from = block.positions().end;
        if blocks.send(Ok(block)).await.is_err() {
            return Ok(Error::Stopped);
        }
    }
}
