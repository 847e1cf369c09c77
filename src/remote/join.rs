//! Runs many futures at once, without a runtime.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::pin::Pin;
use core::sync::atomic::{AtomicUsize, Ordering};
use core::task::{Context, Poll, Waker};

const BITS: usize = usize::BITS as usize;

/// Awaits all `futures`, at most `limit` at a time, and gives their values in any order. The first
/// error drops the rest.
pub(super) async fn try_join<F, T, E>(futures: Vec<F>, limit: usize) -> Result<Vec<T>, E>
where
    F: Future<Output = Result<T, E>>,
{
    let mut waiting = futures.into_iter();
    let mut slots: Vec<Option<Pin<Box<F>>>> = Vec::new();
    slots.resize_with(limit.min(waiting.len()), || waiting.next().map(Box::pin));
    let (mut values, mut running) = (Vec::new(), slots.len());
    let mut wakeups: Option<Arc<Wakeups>> = None;
    poll_fn(|context| {
        // A future may move to another task. All slots must then learn of its new waker.
        wakeups.take_if(|wakeups| !wakeups.task.will_wake(context.waker()));
        let wakeups = wakeups.get_or_insert_with(|| Wakeups::all(context.waker(), slots.len()));
        for index in wakeups.take() {
            let Some(slot) = slots.get_mut(index) else { break };
            let waker = Waker::from(Arc::new(SlotWaker { wakeups: Arc::clone(wakeups), index }));
            while let Some(future) = slot
                && let Poll::Ready(value) =
                    future.as_mut().poll(&mut Context::from_waker(&waker))?
            {
                values.push(value);
                *slot = waiting.next().map(Box::pin);
                running -= usize::from(slot.is_none());
            }
        }
        if running == 0 { Poll::Ready(Ok(core::mem::take(&mut values))) } else { Poll::Pending }
    })
    .await
}

/// A bit for each slot that has been woken. Polling only those keeps the work linear, where
/// polling every request each time that one completes would be quadratic.
struct Wakeups {
    task: Waker,
    words: Box<[AtomicUsize]>,
}

impl Wakeups {
    fn all(task: &Waker, slots: usize) -> Arc<Self> {
        let words = (0..slots.div_ceil(BITS)).map(|_| AtomicUsize::new(!0)).collect();
        Arc::new(Self { task: task.clone(), words })
    }

    /// Clears the bits, and gives the indexes of those that were set.
    fn take(&self) -> impl Iterator<Item = usize> {
        self.words.iter().enumerate().flat_map(|(at, word)| {
            let bits = Some(word.swap(0, Ordering::Acquire)).filter(|&bits| bits != 0);
            let without_lowest = |bits: &usize| Some(bits & (bits - 1)).filter(|&bits| bits != 0);
            core::iter::successors(bits, without_lowest)
                .map(move |bits| at * BITS + bits.trailing_zeros() as usize)
        })
    }
}

struct SlotWaker {
    wakeups: Arc<Wakeups>,
    index: usize,
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.wakeups.words[self.index / BITS].fetch_or(1 << (self.index % BITS), Ordering::Release);
        self.wakeups.task.wake_by_ref();
    }
}
