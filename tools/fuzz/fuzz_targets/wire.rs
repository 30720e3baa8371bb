//! Any bytes as a stream of frames, as each kind of message, and as a batch.

#![no_main]

use std::fmt::Debug;

use alea_wire::Stored;
use alea_wire::client::{COMMAND_LIMITS, Command, Reply};
use alea_wire::frame::{Control, Decoder, Frame};
use alea_wire::limits::SUBMISSION_REQUESTS_MAX;
use alea_wire::membership::{self, ReconfigState, Handover, SignedReconfigMessage};
use alea_wire::link::Hello;
use alea_wire::peer::Message;
use alea_wire::{Batch, Request};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Unframed too, so that the decoders are reached without first guessing a header.
    let mut whole = Frame::default();
    whole.control.extend_from_slice(input);
    whole.payload.extend_from_slice(input);
    inspect(whole);
    if let Ok(handover) = Handover::from_bytes(input) {
        assert_eq!(handover.to_bytes(), input);
        handover.opening().statement.subject();
    }
    ReconfigState::from_stored(input).map(|reconfig| reconfig.digest());
    Request::parse(input)
        .ok()
        .and_then(SignedReconfigMessage::from_request);

    let Some((&piece_bytes, stream)) = input.split_first() else {
        return;
    };
    let mut decoder = Decoder::new(COMMAND_LIMITS);
    for mut piece in stream.chunks(usize::from(piece_bytes) + 1) {
        while !piece.is_empty() {
            match decoder.feed(&mut piece) {
                Ok(frame) => frame.into_iter().for_each(inspect),
                Err(_) => return,
            }
        }
    }
});

fn inspect(frame: Frame) {
    reads_back::<Hello>(&frame);
    reads_back::<Message>(&frame);
    reads_back::<membership::ReconfigState>(&frame);
    reads_back::<Command>(&frame);
    reads_back::<Reply>(&frame);
    if let Ok(batch) = Batch::validate(frame.payload, SUBMISSION_REQUESTS_MAX) {
        let transactions = batch.requests().flat_map(Request::transactions).count();
        assert_eq!(transactions, batch.transactions());
        let rebuilt = Batch::new(batch.requests());
        assert_eq!(rebuilt.digest(), batch.digest());
        assert_eq!(rebuilt.bytes().len(), batch.bytes().len());
    }
}

fn reads_back<T: Control + Debug + PartialEq>(frame: &Frame) {
    if let Ok(message) = frame.message::<T>() {
        assert_eq!(T::from_archive(&message.to_archive()).unwrap(), message);
    }
}
