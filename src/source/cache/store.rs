//! Access to a set of pages through `&self`.

use core::borrow::BorrowMut;
use core::cell::{RefCell, RefMut};
use core::ops::DerefMut;

use super::pages::{PageHandle, Pages};

pub(crate) trait Store {
    fn lock(&self) -> impl DerefMut<Target = Pages>;

    /// As [`Pages::get`].
    #[inline]
    fn get(&self, key: u64, part: u32) -> Option<PageHandle> {
        Some(self.lock().get(key, part)?.0.clone())
    }

    /// As [`Pages::insert`].
    fn insert(&self, key: u64, page: PageHandle, part: Option<u32>) {
        self.lock().insert(key, page, part, |_| ());
    }
}

/// The pages may be owned or borrowed.
impl<P: BorrowMut<Pages>> Store for RefCell<P> {
    #[inline]
    fn lock(&self) -> impl DerefMut<Target = Pages> {
        RefMut::map(self.borrow_mut(), P::borrow_mut)
    }
}
