//! A stream of blocks from one replica, fetched and hashed a little ahead of the reader.

use alea_wire::client::Reply;
use alea_wire::{Batch, ReplicaId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::connection::Endpoint;
use crate::{Block, Error, LinkError};

type Item = Result<Block, Error>;

pub struct Source {
    pub replica: ReplicaId,
    blocks: mpsc::Receiver<Item>,
    _task: JoinSet<()>,
}

impl Source {
    /// It calls `report` when it has connected, and with the cause when it has failed.
    pub fn open(
        endpoint: Endpoint,
        from: u64,
        report: impl Fn(ReplicaId, Option<LinkError>) + Send + Sync + 'static,
    ) -> Self {
        let (sender, blocks) = mpsc::channel(1);
        let replica = endpoint.id;
        let task = async move {
            let error = stream(&endpoint, from, &sender, || report(replica, None))
                .await
                .unwrap_or_else(|cause| {
                    report(replica, Some(cause.clone()));
                    Error::Replica { replica, cause }
                });
            let _ = sender.send(Err(error)).await;
        };
        Self {
            replica,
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
        let block = match incoming.next().await? {
            (Reply::Block(header), payload) => {
                let batch = Batch::validate(payload, endpoint.parameters.batch_requests_max())?;
                Block::new(header, batch, from)?
            }
            (Reply::Pruned { oldest }, _) if oldest > from => {
                return Ok(Error::Pruned {
                    position: from,
                    oldest,
                });
            }
            _ => return Err(LinkError::unexpected()),
        };
        from = block.positions().end;
        if blocks.send(Ok(block)).await.is_err() {
            return Ok(Error::Stopped);
        }
    }
}
