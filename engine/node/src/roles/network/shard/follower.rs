//! Streaming the log to a client.

use super::Connection;
use crate::channels::{Block, ReadError};
use crate::reading::{Cursor, Interruption};
use crate::runtime::yield_now;
use alea_wire::client::Reply;
use alea_wire::frame;
use futures_lite::future::poll_once;
use std::io;
use std::sync::Arc;

/// How much is encrypted at once, and so is left in memory for a reader that stops reading.
const PIECE_BYTES: usize = 32 << 10;

/// A turn ends after this many pieces, even if the socket takes more.
const PIECES_PER_TURN: usize = 8;

/// Small blocks share a piece, and each counts as at least this much of it.
const BLOCK_BYTES_MIN: usize = 512;

pub(super) struct Follower<'a> {
    pub(super) connection: &'a Connection,
    pub(super) cursor: Cursor,
    pub(super) payload: bool,
    /// The next position to send.
    pub(super) position: u64,
    /// How much of the frame of its block is sent already.
    pub(super) sent: usize,
}

impl Follower<'_> {
    pub(super) async fn run(mut self) -> io::Result<()> {
        let last_word = loop {
            let turn = match self.cursor.turn(self.position).await {
                Ok(turn) => turn,
                Err(cause) if self.sent > 0 => return Err(io::Error::other(cause)),
                Err(Interruption::Read(ReadError::Pruned { oldest })) => {
                    break Reply::Pruned { oldest };
                }
                Err(cause) => {
                    let reason = cause.to_string();
                    break Reply::Refused { reason };
                }
            };
            for _ in 0..PIECES_PER_TURN {
                let has_more = self.queue_piece(&turn.block)?;
                let flushed = poll_once(self.connection.flush()).await.transpose()?;
                if !has_more || flushed.is_none() {
                    break;
                }
            }
            // It keeps its turn while the executor looks to its other work.
            yield_now().await;
            drop(turn);
            self.connection.flush().await?;
        };
        self.connection.send(&last_word).await
    }

    /// Queues the next piece, from `first` or other blocks in memory. False if they ran out.
    fn queue_piece(&mut self, first: &Arc<Block>) -> io::Result<bool> {
        let mut room = PIECE_BYTES;
        while room > 0 {
            let block = Some(first.clone()).filter(|block| block.holds(self.position));
            let Some(block) = block.or_else(|| self.cursor.at_hand(self.position)) else {
                return Ok(false);
            };
            let (header, batch) = block.parts();
            let payload = if self.payload { batch.bytes() } else { &[] };
            let head = frame::encode(&Reply::Block(header.clone()), payload.len());
            let rest = match self.sent.checked_sub(head.len()) {
                None => &head[self.sent..],
                Some(offset) => &payload[offset..],
            };
            let rest = frame::next_write(rest);
            let taken = self.connection.offer(&rest[..rest.len().min(room)])?;
            room = room.saturating_sub(taken.max(BLOCK_BYTES_MIN));
            self.sent += taken;
            if self.sent == head.len() + payload.len() {
                (self.position, self.sent) = (block.end(), 0);
            }
        }
        Ok(true)
    }
}
