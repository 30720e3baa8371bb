//! Serving one connection of a client.

use super::follower::Follower;
use super::{Connection, Ports, Shard, inquiry};
use crate::admission::{Allowance, Permit, Place};
use crate::channels::after;
use crate::channels::agreement::{self, Submission};
use crate::channels::session::{Replies, Session};
use crate::reading::Cursor;
use crate::runtime::sleep;
use alea_crypto::LinkPublicKey;
use alea_wire::Batch;
use alea_wire::client::{Command, Reply};
use alea_wire::frame::FrameLimits;
use alea_wire::limits::SUBMISSION_REQUESTS_MAX;
use alea_wire::membership::inquiry::Question;
use futures_lite::FutureExt;
use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Nothing more is read from a client while this much waits for it to read.
const UNREAD_REPLY_BYTES: usize = 256 << 10;

/// A frame must arrive within one to two of these, once memory is set aside for it.
const FRAME_TIMEOUT: Duration = Duration::from_secs(20);

/// What a connection turns to for good.
enum Purpose {
    Read { from: u64, payload: bool },
    Inquire(Question),
}

struct Client<'a> {
    ports: &'a Ports,
    shard: usize,
    key: LinkPublicKey,
    connection: Connection,
    session: Session,
    replies: Replies,
    share: Allowance,
    /// It counts as a stranger until its first command shows whether it writes or reads.
    place: Permit,
    /// The number of the frame that is partly in, with memory set aside for the rest.
    mid_frame: Cell<Option<u64>>,
    /// Whether the writer is between replies with none queued.
    writer_is_idle: Cell<bool>,
}

pub(super) async fn serve(
    shard: &Shard,
    connection: Connection,
    key: LinkPublicKey,
    place: Arc<Place>,
) {
    // It is a replica, or a client that was revoked since its handshake.
    let Some(share) = shard.ports.clients.share_of(&key) else {
        let questions = inquiry::serve(&shard.ports, &connection, key, None);
        let _ = questions.or(after(place.displaced(), Ok(()))).await;
        return;
    };
    let (session, replies) = Session::open(Some(key));
    let (mid_frame, writer_is_idle) = Default::default();
    let client = Client {
        ports: &shard.ports,
        shard: shard.index,
        key,
        connection,
        session,
        replies,
        share,
        place: Permit::new(place),
        mid_frame,
        writer_is_idle,
    };
    let serve = async {
        match client.converse().await? {
            Purpose::Read { from, payload } => client.follow(from, payload).await,
            Purpose::Inquire(first) => {
                inquiry::serve(client.ports, &client.connection, key, Some(first)).await
            }
        }
    };
    let cause = io::Error::other("a newer connection took its place");
    let displaced = after(client.place.displaced(), Err(cause));
    if let Err(cause) = serve.or(displaced).await {
        tracing::debug!(%cause, "a client's connection ended");
    }
}

impl Client<'_> {
    /// Serves commands until one asks to read, or is a question about members.
    async fn converse(&self) -> io::Result<Purpose> {
        self.ports
            .commands
            .send(agreement::Command::Connected(self.session.clone()))
            .await;
        let welcome = self
            .replies
            .next()
            .await
            .ok_or(io::ErrorKind::ConnectionAborted)?;
        self.connection.send(&welcome).await?;
        let commands = async {
            let asked = self.take_commands().await;
            if let Err(cause) = &asked
                && cause.kind() == io::ErrorKind::Other
            {
                // The writer ends the connection, after telling the client what was wrong.
                self.session.refuse(cause.to_string());
                std::future::pending::<()>().await;
            }
            asked
        };
        let asked = self
            .send_replies()
            .or(commands)
            .or(self.watch_for_stall())
            .await?;
        if !self.writer_is_idle.get() {
            return Err(io::Error::other(
                "asked to read while replies were on their way",
            ));
        }
        Ok(asked)
    }

    /// Takes a place among the readers, and streams the log.
    async fn follow(&self, position: u64, payload: bool) -> io::Result<()> {
        let readers = &self.ports.limiter.readers;
        if let Err(reason) = self.place.move_to(readers, self.key) {
            return self.connection.send(&Reply::Refused { reason }).await;
        }
        self.place.keep_busy();
        // Any further frame, or the end of the connection or the session, ends the stream.
        self.connection.set_limits(FrameLimits::default());
        let hung_up = async { self.connection.read(async |_| ()).await.map(drop) };
        let dismissed = after(self.replies.0.closed(), Ok(()));
        let follower = Follower {
            connection: &self.connection,
            cursor: Cursor::new(self.ports.log.clone(), Some(self.shard), payload),
            payload,
            position,
            sent: 0,
        };
        dismissed.or(follower.run()).or(hung_up).await
    }

    /// Ends only with the session or the connection.
    async fn send_replies<T>(&self) -> io::Result<T> {
        self.writer_is_idle.set(true);
        while let mut next @ Some(_) = self.replies.0.receive().await {
            self.writer_is_idle.set(false);
            while let Some((reply, _queued)) = next {
                self.connection.write(&reply, &[]).await?;
                next = self.replies.0.try_receive();
            }
            self.connection.flush().await?;
            self.place.touch();
            self.writer_is_idle.set(true);
        }
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    /// Passes commands on until one gives the connection another purpose.
    async fn take_commands(&self) -> io::Result<Purpose> {
        let (ports, mut frames) = (self.ports, 0);
        loop {
            frames += 1;
            self.replies.0.below(UNREAD_REPLY_BYTES).await;
            let admit = async |size: FrameLimits| {
                let (share, budget) = match size.payload {
                    0 => (&self.share.commands, &ports.allowance.commands),
                    _ => (&self.share.intake, &ports.allowance.intake),
                };
                let permits = (
                    share.acquire(size.total()).await,
                    budget.acquire(size.total()).await,
                );
                self.mid_frame.set(Some(frames));
                permits
            };
            let (frame, (share, reservation)) = self.connection.read(admit).await?;
            drop(share);
            self.place.touch();
            self.mid_frame.set(None);
            // The writer may be stuck on a client that does not read, so it cannot be left to it.
            if self.replies.0.is_closed() {
                return Err(io::Error::other("the session has ended"));
            }
            let session = self.session.clone();
            let command = frame.message().map_err(io::Error::other)?;
            if frames == 1 && !matches!(command, Command::Read { .. }) {
                let clients = &ports.limiter.clients;
                self.place
                    .move_to(clients, self.key)
                    .map_err(io::Error::other)?;
            }
            let command = match command {
                Command::Ask(question) => return Ok(Purpose::Inquire(question)),
                Command::Submit { first_ticket } => {
                    let batch = Batch::validate(frame.payload, SUBMISSION_REQUESTS_MAX)
                        .map_err(io::Error::other)?;
                    let submission = Submission::checked(
                        &ports.check,
                        session,
                        first_ticket,
                        batch,
                        reservation,
                    );
                    ports.submissions.send(submission).await;
                    continue;
                }
                Command::Watch { ids, .. } if ids.len() > SUBMISSION_REQUESTS_MAX => {
                    return Err(io::Error::other(format!(
                        "one frame may watch {SUBMISSION_REQUESTS_MAX} requests"
                    )));
                }
                Command::Watch {
                    first_ticket,
                    anchor,
                    ids,
                } => agreement::Command::Watch {
                    session,
                    first_ticket,
                    anchor,
                    ids,
                    _reservation: reservation,
                },
                Command::Status => agreement::Command::Status(session),
                Command::Read { from, payload } => return Ok(Purpose::Read { from, payload }),
            };
            ports.commands.send(command).await;
        }
    }

    async fn watch_for_stall<T>(&self) -> io::Result<T> {
        let mut last = None;
        loop {
            sleep(FRAME_TIMEOUT).await;
            let frame = self.mid_frame.get();
            if frame.is_some() && frame == last {
                return Err(io::ErrorKind::TimedOut.into());
            }
            last = frame;
        }
    }
}
