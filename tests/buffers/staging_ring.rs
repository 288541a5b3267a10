//! `StagingRing`: a capped pool of buffers that are mapped again after each submit.

use std::time::Duration;

use vkstage::*;

use crate::common::*;
use crate::support::*;

/// Encodes one write to the start of the buffer.
fn stage(rig: &Rig, ring: &mut StagingRing, to: &Buffer, data: &[u8]) -> Result<CommandBuffer> {
    let mut encoder = rig.device.create_command_encoder();
    ring.write(&mut encoder, to, ..data.len() as u64)?.copy_from_slice(data);
    encoder.finish()
}

fn send(rig: &Rig, ring: &mut StagingRing, to: &Buffer, data: &[u8]) -> Result<Submission> {
    let commands = stage(rig, ring, to, data)?;
    ring.submit([commands])
}

#[test]
fn one_buffer_serves_every_frame_while_the_gpu_keeps_up() {
    for rig in every_gpu() {
        let (buffer, mut ring) = (rig.buffer(KIB, COPY), StagingRing::new(&rig.device, KIB, MIB));
        for frame in 0..5 {
            send(&rig, &mut ring, &buffer, &pattern(frame, KIB)).unwrap();
            assert_bytes(&rig.read(&buffer), &pattern(frame, KIB));
        }
        assert_eq!(ring.allocated(), KIB);
    }
}

#[test]
fn small_writes_share_a_buffer_and_can_be_filled_in_any_order() {
    for rig in every_gpu() {
        let (buffer, mut ring) = (rig.buffer(16, COPY), StagingRing::new(&rig.device, KIB, MIB));
        let mut encoder = rig.device.create_command_encoder();
        let mut first = ring.write::<u32>(&mut encoder, &buffer, ..12).unwrap();
        ring.write::<u64>(&mut encoder, &buffer, 8..).unwrap().fill(u64::MAX);
        first.fill(1);
        drop(first);
        ring.submit([encoder.finish().unwrap()]).unwrap();
        assert_eq!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap(), [1, 1, !0, !0]);
        assert_eq!(ring.allocated(), KIB);
    }
}

#[test]
fn the_ring_grows_to_its_cap_and_then_waits_without_spoiling_frames_in_flight() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default().stall_timeout(FOREVER)) {
        let frames = [(); 8].map(|()| rig.buffer(KIB, COPY));
        let mut ring = StagingRing::new(&rig.device, KIB, 3 * KIB);
        rig.hold();
        for (number, frame) in (1..).zip(&frames) {
            let data = pattern(number, KIB);
            let mut send = || send(&rig, &mut ring, frame, &data);
            if number <= 3 { send() } else { rig.releasing_on_demand(send) }.unwrap();
            assert_eq!(ring.allocated(), number.min(3) * KIB);
        }
        rig.resume();
        (1..).zip(&frames).for_each(|(n, frame)| assert_bytes(&rig.read(frame), &pattern(n, KIB)));
    }
}

#[test]
fn a_stalled_gpu_gives_a_timeout_after_which_the_ring_still_works() {
    let rig = Rig::any("nvidia", Options::default().stall_timeout(Duration::ZERO));
    let (buffer, mut ring) = (rig.buffer(64, COPY), StagingRing::new(&rig.device, 64, 64));
    rig.hold();
    send(&rig, &mut ring, &buffer, &[1; 64]).unwrap();
    assert_eq!(kind(send(&rig, &mut ring, &buffer, &[2; 64])), ErrorKind::Timeout);
    rig.resume();
    send(&rig, &mut ring, &buffer, &[3; 64]).unwrap();
    assert_eq!((rig.read(&buffer), ring.allocated()), (vec![3; 64], 64));
}

#[test]
fn a_large_write_replaces_idle_buffers_and_one_past_the_cap_is_refused() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.buffer(MIB, COPY), StagingRing::new(&rig.device, KIB, 4 * KIB));
    for size in [KIB, 4 * KIB] {
        send(&rig, &mut ring, &buffer, &pattern(size, size)).unwrap();
        assert_eq!(ring.allocated(), size);
    }
    let too_large = send(&rig, &mut ring, &buffer, &pattern(1, 4 * KIB + 4));
    assert_eq!(kind(too_large), ErrorKind::OutOfMemory);
    assert_bytes(&rig.read(&buffer), &zeros_with(MIB, &[(0, &pattern(4 * KIB, 4 * KIB))]));
}

#[test]
fn more_than_the_cap_with_no_submit_is_an_error_and_not_a_hang() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.buffer(64, COPY), StagingRing::new(&rig.device, 64, 64));
    let first = stage(&rig, &mut ring, &buffer, &[1; 64]).unwrap();
    assert_eq!(kind(stage(&rig, &mut ring, &buffer, &[2; 64])), ErrorKind::OutOfMemory);
    ring.submit([first]).unwrap();
    assert_eq!(rig.read(&buffer), [1; 64]);
}

#[test]
fn a_program_that_submits_by_itself_must_finish_before_and_recall_after() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.buffer(64, COPY), StagingRing::new(&rig.device, 64, 64));
    let unfinished = stage(&rig, &mut ring, &buffer, &[1; 64]).unwrap();
    assert_eq!(kind(rig.queue.submit([unfinished])), ErrorKind::Validation);
    ring.submit([]).unwrap();

    let commands = stage(&rig, &mut ring, &buffer, &[2; 64]).unwrap();
    ring.finish().unwrap();
    rig.queue.submit([commands]).unwrap();
    assert_eq!(rig.read(&buffer), [2; 64]);
    assert_eq!(kind(stage(&rig, &mut ring, &buffer, &[3; 64])), ErrorKind::OutOfMemory);
    ring.recall().unwrap();
    send(&rig, &mut ring, &buffer, &[4; 64]).unwrap();
    assert_eq!(rig.read(&buffer), [4; 64]);
}

#[test]
fn finish_with_a_live_slice_is_refused_and_loses_nothing() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.buffer(4, COPY), StagingRing::new(&rig.device, 64, 64));
    let mut encoder = rig.device.create_command_encoder();
    let mut slice = ring.write::<u8>(&mut encoder, &buffer, ..).unwrap();
    assert_eq!(kind(ring.finish()), ErrorKind::Operation);
    slice.fill(1);
    drop(slice);
    ring.submit([encoder.finish().unwrap()]).unwrap();
    assert_eq!(rig.read(&buffer), [1; 4]);
}

#[test]
fn a_refused_write_takes_no_room_and_records_nothing() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.filled(&[1; 64], COPY), StagingRing::new(&rig.device, 64, 64));
    let (mut encoder, vertices) =
        (rig.device.create_command_encoder(), rig.buffer(64, Usage::VERTEX));
    assert_eq!(kind(ring.write::<u8>(&mut encoder, &vertices, ..)), ErrorKind::Validation);
    assert_eq!(kind(ring.write::<u8>(&mut encoder, &buffer, 2..6)), ErrorKind::Validation);
    assert_eq!(kind(ring.write::<[u8; 3]>(&mut encoder, &buffer, ..)), ErrorKind::Operation);
    assert_eq!(ring.allocated(), 0);
    ring.submit([encoder.finish().unwrap()]).unwrap();
    assert_eq!(rig.read(&buffer), [1; 64]);
}

#[test]
fn an_empty_write_can_be_submitted() {
    let rig = Rig::real();
    let (buffer, mut ring) = (rig.filled(&[1; 4], COPY), StagingRing::new(&rig.device, 64, 64));
    send(&rig, &mut ring, &buffer, &[]).unwrap();
    assert_eq!(rig.read(&buffer), [1; 4]);
}
