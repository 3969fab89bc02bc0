"""The statistics of A/B tests: the mSPRT, Miller's and Girshick's tests, and the z-test."""
