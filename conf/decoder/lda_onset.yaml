# What decoder=lda means for onsets: ridge regression on an indicator is a shrunk linear discriminant.
defaults:
  - wiener
