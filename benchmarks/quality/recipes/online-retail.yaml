# Nothing that was tried beat the defaults on validation by more than noise.
